// The models of mcpp_models.py in MC++, as a library that mcpp.py builds and calls.
#include <algorithm>
#include <cmath>
#include <map>
#include <string>
#include <vector>

#include "interval.hpp"
#include "mccormick.hpp"

namespace {

using Number = mc::McCormick<mc::Interval>;
using Numbers = std::vector<Number>;
using Matrix = std::vector<std::vector<double>>;

template <class Entry>
Matrix matrix(int rows, int columns, Entry entry) {
  Matrix made(rows, std::vector<double>(columns));
  for (int k = 0; k < rows * columns; ++k) made[k / columns][k % columns] = entry(k);
  return made;
}

const Matrix first = matrix(40, 4, [](int k) { return std::sin(k + 1.0); });
const Matrix second = matrix(40, 40, [](int k) { return std::cos(k + 1.0) / 6; });
const Matrix last = matrix(1, 40, [](int k) { return std::sin(k + 2.0); });

Number dot(const std::vector<double>& weights, const Numbers& x) {
  Number total = 0.0;
  for (std::size_t k = 0; k < x.size(); ++k) total += weights[k] * x[k];
  return total;
}

Numbers layer(const Matrix& weights, const Numbers& x) {
  Numbers neurons;
  neurons.reserve(weights.size());
  for (const auto& row : weights) neurons.push_back(tanh(dot(row, x)));
  return neurons;
}

const std::map<std::string, Number (*)(const Numbers&)> models = {
    {"example", [](const Numbers& x) { return exp(x[0]) * x[0] * x[1]; }},
    {"chain",
     [](const Numbers& x) {
       Number total = x[0];
       for (std::size_t i = 1; i < x.size(); ++i) total += x[i] / x[i - 1];
       return exp(log(total));
     }},
    {"rosenbrock",
     [](const Numbers& x) {
       Number total = 0.0;
       for (std::size_t i = 1; i < x.size(); ++i)
         total += 100.0 * sqr(x[i] - sqr(x[i - 1])) + sqr(1.0 - x[i - 1]);
       return total;
     }},
    {"ackley",
     [](const Numbers& x) {
       Number radius = 0.0, ripple = 0.0;
       for (const Number& item : x) radius += sqr(item), ripple += cos(2 * M_PI * item);
       const double count = x.size();
       return -20.0 * exp(-0.2 * sqrt(radius / count)) - exp(ripple / count);
     }},
    {"kinetics",
     [](const Numbers& x) {
       Number reactant = 1.0, product = 0.0, misfit = 0.0;
       for (int step = 1; step <= 200; ++step) {
         const Number rate = x[0] * reactant;
         reactant -= 0.02 * rate;
         product += 0.02 * (rate - x[1] * product);
         if (step % 25 == 0) misfit += sqr(product - 0.4);
       }
       return misfit;
     }},
    {"network", [](const Numbers& x) { return dot(last[0], layer(second, layer(first, x))); }},
};

}  // namespace

// For each box, a row: lower, upper, cv, cc and both subgradients.
extern "C" void relax(const char* name, int count, int size, const double* points,
                      const double* lowers, const double* uppers, double* rows) {
  const auto model = models.at(name);
  Numbers x(size);
  for (int box = 0; box < count; ++box) {
    for (int k = 0, at = box * size; k < size; ++k, ++at) {
      x[k] = Number(mc::Interval(lowers[at], uppers[at]), points[at]);
      x[k].sub(size, k);
    }
    const Number y = model(x);
    for (double field : {y.l(), y.u(), y.cv(), y.cc()}) *rows++ = field;
    rows = std::copy_n(y.cvsub(), size, rows);
    rows = std::copy_n(y.ccsub(), size, rows);
  }
}
