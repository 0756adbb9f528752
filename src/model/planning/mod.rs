//! Models that only the planner uses.
