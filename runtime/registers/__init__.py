"""Values in local names, whose derivatives are local names too. Rules on them know no tape."""
