//! Facts about processes and their limits, from `/proc` and the cgroup.

fn field(pid: u32, name: &str) -> Option<String> {
    let status = std::fs::read(format!("/proc/{pid}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    status.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim().into()))
}

pub fn name(pid: u32) -> Option<String> {
    Some(std::fs::read_to_string(format!("/proc/{pid}/comm")).ok()?.trim_end().into())
}

/// False once every thread has ended, even if nobody has reaped the process.
pub fn is_running(pid: u32) -> bool {
    field(pid, "State").is_some_and(|state| !state.starts_with(['Z', 'X']))
        || field(pid, "Threads").is_some_and(|threads| threads != "1")
}

/// Whether the thread has a signal waiting that would end a wait.
pub fn is_signalled(thread: u32) -> bool {
    let mask =
        |name| field(thread, name).and_then(|hex| u64::from_str_radix(&hex, 16).ok()).unwrap_or(0);
    (mask("SigPnd") | mask("ShdPnd")) & !mask("SigBlk") != 0
}

pub fn has_supplementary_group(pid: u32, gid: u32) -> bool {
    field(pid, "Groups")
        .is_some_and(|groups| groups.split_whitespace().any(|group| group.parse() == Ok(gid)))
}

/// How many CPUs this process's affinity and cgroup allow.
pub fn cpus() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The tightest memory limit of this process's cgroup and those above it, if there is one.
pub fn memory_limit() -> Option<usize> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let limits = groups.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => ("/sys/fs/cgroup", "memory.max"),
            "memory" => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            _ => return None,
        };
        let read = |group: &std::path::Path| {
            std::fs::read_to_string(format!("{root}{}/{file}", group.display()))
        };
        std::path::Path::new(path)
            .ancestors()
            .filter_map(|group| read(group).ok()?.trim().parse().ok())
            .min()
    });
    limits.min()
}
