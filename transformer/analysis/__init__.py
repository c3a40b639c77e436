"""What is known about code before it is lowered: activity, effects and control flow."""
