"""A study needs many solves. `tasks` runs them, and `result` prints, draws and saves the answer."""
