//! Builds the stand-in for the CUDA driver.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// A directory whose `libcuda.so` is the stand-in, built afresh for this run of the tests.
pub static DIRECTORY: LazyLock<PathBuf> = LazyLock::new(|| {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("cuda-stand-in");
    std::fs::create_dir_all(&directory).unwrap();
    // Another test process may have the old library open, so the new one is moved into place.
    let fresh = directory.join(format!("fresh-{}", std::process::id()));
    let status = Command::new("g++")
        .args(["-std=c++17", "-O2", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"])
        .args(["-fvisibility=hidden", "-fno-strict-aliasing", "-Wl,-soname,libcuda.so,-z,nodelete"])
        // Fibres jump between stacks, which a shadow stack would take for an attack.
        .args(cfg!(target_arch = "x86_64").then_some("-fcf-protection=none"))
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/mount-tests/gpu/driver.cpp"))
        .arg("-o")
        .arg(&fresh)
        .status()
        .expect("g++ is installed");
    assert!(status.success(), "the stand-in driver does not compile");
    std::fs::rename(fresh, directory.join("libcuda.so")).unwrap();
    directory
});

/// Whether the tests that need no injected fault are to use this machine's own GPU.
pub fn real_gpu_wanted() -> bool {
    std::env::var_os("FLOATFS_REAL_GPU").is_some()
}
