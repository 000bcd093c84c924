//! The job script that ran `floatfs mount`.
//!
//! A scheduler signals every process of a job, and a program then saves its state, perhaps with no
//! file open at that moment. So after a signal the mount stays while the job does.

use rustix::process::Signal;

use crate::sys::process::{self, Process};
use crate::sys::signals::Received;

pub struct Job {
    script: Process,
    /// Those who may still want the mount, since the last signal.
    waited_for: Vec<Process>,
    /// The signal that the script was blocking, if that is the only reason to wait for it. A shell
    /// does so for a moment whenever it starts a command.
    blocked: Option<Signal>,
}

impl Job {
    /// `None` under systemd or an interactive shell, which give each command a process group.
    pub fn of_this_process() -> Option<Self> {
        let this = Process::of(std::process::id())?;
        let script = Process::of(this.parent).filter(|parent| parent.group == this.group)?;
        Some(Self { script, waited_for: Vec::new(), blocked: None })
    }

    pub fn note(&mut self, Received { signal, sender }: Received) {
        // Whoever sends the signal, or started the one who does, may be waiting for the daemon to end.
        let mut waiting: Vec<_> = Process::lineage(sender).collect();
        waiting.extend(Process::lineage(std::process::id()).filter(|it| !it.is(&self.script)));
        let all = Process::all();
        let in_group =
            |it: &&Process| it.group == self.script.group && it.started >= self.script.started;
        let mut members: Vec<_> = all.iter().filter(in_group).copied().collect();
        add_descendants(&mut members, &all);
        members.retain(|member| {
            !waiting.iter().any(|it| it.is(member)) && self.may_want_mount(member, signal)
        });
        let has_script = |list: &[Process]| list.iter().any(|it| it.is(&self.script));
        if has_script(&members) {
            let is_firm = has_script(&self.waited_for) && self.blocked.is_none()
                || process::handles(self.script.pid, signal);
            self.blocked = Some(signal).filter(|_| !is_firm);
        }
        self.waited_for.extend(members);
    }

    fn may_want_mount(&self, member: &Process, signal: Signal) -> bool {
        // A script that the signal would end has either not been sent it, or is ending.
        if member.is(&self.script) {
            return process::handles(member.pid, signal) || process::blocks(member.pid, signal);
        }
        // Two daemons in the foreground must not wait for each other.
        process::name(member.pid) != process::name(std::process::id())
    }

    pub fn goes_on(&mut self) -> bool {
        if self.blocked.take_if(|signal| !process::blocks(self.script.pid, *signal)).is_some() {
            self.waited_for.retain(|member| !member.is(&self.script));
        }
        if !self.waited_for.is_empty() {
            let all = Process::all();
            add_descendants(&mut self.waited_for, &all);
            self.waited_for.retain(|member| all.iter().any(|it| it.is(member)));
        }
        !self.waited_for.is_empty()
    }
}

/// Leaves out this process, which is the script's child if it runs in the foreground.
fn add_descendants(members: &mut Vec<Process>, all: &[Process]) {
    let mut next = 0;
    while let Some(parent) = members.get(next).map(|member| member.pid) {
        for child in all.iter().filter(|it| it.parent == parent && it.pid != std::process::id()) {
            if !members.iter().any(|member| member.is(child)) {
                members.push(*child);
            }
        }
        next += 1;
    }
}
