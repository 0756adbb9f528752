//! Metrics of the pools and the controller.
