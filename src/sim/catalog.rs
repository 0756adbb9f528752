//! The scenarios that are built into the program.

macro_rules! scenarios {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../config/scenarios/", $name, ".toml")))),*]
    };
}

/// Each one's name and text.
pub const BUILT_IN: &[(&str, &str)] = scenarios![
    "steady",
    "step",
    "ramp",
    "daily-cycle",
    "synchronised",
    "synchronised-slow",
    "smooth-trace",
    "bursty-trace",
    "bursty-trace-slow",
    "slow-sink",
    "latency-target",
    "limited-sink",
    "busy-neighbour",
    "cpu-quota",
    "sink-down",
    "sink-hangs",
    "held-back",
    "backlog",
    "idle-then-surge",
    "pinned-pool",
    "trickle",
    "long-jobs",
    "shared-budget",
    "fixed-time-sink",
    "refusing-sink",
    "contended-sink",
    "heavy-tail",
    "rare-long-jobs",
    "surges",
    "checkpoints",
    "pauses",
];
