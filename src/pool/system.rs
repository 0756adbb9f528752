//! What Linux tells of threads and cores. Without `/proc`, the answers are simply missing.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The scheduler's totals for one thread.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct ThreadTimes {
    pub cpu: Duration,
    pub run_queue: Duration,
}

/// Where the kernel reports on a thread.
pub(super) struct ThreadId(Option<PathBuf>);

impl ThreadId {
    pub fn current() -> Self {
        let thread = fs::read_link("/proc/thread-self").ok();
        Self(thread.map(|thread| Path::new("/proc").join(thread).join("schedstat")))
    }

    pub fn times(&self) -> Option<ThreadTimes> {
        let text = fs::read_to_string(self.0.as_ref()?).ok()?;
        let mut times = text.split(' ').map(|field| field.parse().ok().map(Duration::from_nanos));
        Some(ThreadTimes { cpu: times.next()??, run_queue: times.next()?? })
    }
}

/// The cores that the process may use: the smaller of its affinity mask and its cgroup quota.
/// A quota makes it fractional.
pub(super) fn cores() -> f64 {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let quota = quota(&groups, Path::new("/sys/fs/cgroup"));
    (affinity() as f64).min(quota.unwrap_or(f64::INFINITY))
}

fn affinity() -> usize {
    #[cfg(target_os = "linux")]
    if let Ok(mask) = rustix::thread::sched_getaffinity(None) {
        return (mask.count() as usize).max(1);
    }
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The tightest CPU quota on the process's cgroups and their ancestors, in either version.
fn quota(groups: &str, root: &Path) -> Option<f64> {
    let read = |file: PathBuf| fs::read_to_string(file).ok();
    let cores = |quota: &str, period: &str| {
        let cores = quota.trim().parse::<f64>().ok()? / period.trim().parse::<f64>().ok()?;
        Some(cores).filter(|cores| *cores > 0.0)
    };
    let mut quotas = Vec::new();
    for line in groups.lines() {
        let [_, controllers, path] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        for group in Path::new(path.trim_start_matches('/')).ancestors() {
            let folder = root.join(controllers).join(group);
            if controllers.is_empty() {
                let limit = read(folder.join("cpu.max")).unwrap_or_default();
                quotas
                    .extend(limit.split_once(' ').and_then(|(quota, period)| cores(quota, period)));
            } else if controllers.split(',').any(|controller| controller == "cpu") {
                let limit = read(folder.join("cpu.cfs_quota_us"))
                    .zip(read(folder.join("cpu.cfs_period_us")));
                quotas.extend(limit.and_then(|(quota, period)| cores(&quota, &period)));
            }
        }
    }
    quotas.into_iter().reduce(f64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_quota_of_either_version_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("slice/cpu.max", "150000 100000\n"),
            ("slice/unit/cpu.max", "max 100000\n"),
            ("cpu,cpuacct/cpu.cfs_quota_us", "-1\n"),
            ("cpu,cpuacct/cpu.cfs_period_us", "100000\n"),
            ("cpu,cpuacct/pod/cpu.cfs_quota_us", "50000\n"),
            ("cpu,cpuacct/pod/cpu.cfs_period_us", "100000\n"),
        ] {
            let file = root.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, text).unwrap();
        }
        assert_eq!(quota("0::/slice/unit\n", root.path()), Some(1.5));
        assert_eq!(quota("3:cpu,cpuacct:/pod\n2:memory:/pod\n", root.path()), Some(0.5));
        assert_eq!(quota("3:cpu,cpuacct:/\n0::/\nnonsense", root.path()), None);
    }
}
