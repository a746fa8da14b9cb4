//! Ten times the allowed write rate, with restarts, against a loop device's own sector counter.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use nvtier::{Admission, Cache, Key, Ledger};

pub(crate) const VICTIM: &str = "offer-blocks";
const DEVICE_BYTES: u64 = 64 << 20;
const RATE: u64 = 8 << 20;
const BLOCK_BYTES: u64 = 3000;
const LIVES: u32 = 12;

/// Offers blocks at ten times the budget, and closes when its input ends.
pub(crate) fn victim(path: &Path) {
    let builder = Cache::builder().dram(0).nvm_whole(path).force(true);
    let cache = builder.admission(Admission::All).write_budget(RATE).open().unwrap();
    let input = thread::spawn(|| io::stdin().read_to_end(&mut Vec::new()));
    let (start, mut offered) = (Instant::now(), 0);
    while !input.is_finished() {
        while (offered as f64) < start.elapsed().as_secs_f64() * 10.0 * RATE as f64 {
            let key = Key::mutable(fastrand::u128(..1_000_000));
            cache.insert(key, vec![1; BLOCK_BYTES as usize]).unwrap();
            offered += BLOCK_BYTES;
        }
        thread::sleep(Duration::from_millis(1));
    }
}

pub(crate) fn measure(dir: &Path) {
    let device = LoopDevice::over(&dir.join("image"));
    let (start, before) = (Instant::now(), device.bytes_written());
    let mut worst: f64 = 0.0;
    let used = || {
        let counted = device.bytes_written() - before;
        counted as f64 / (DEVICE_BYTES as f64 + RATE as f64 * start.elapsed().as_secs_f64())
    };
    for life in 1..=LIVES {
        let mut victim = super::victim::spawn(VICTIM, &device.0);
        for _ in 0..fastrand::u32(200..300) {
            thread::sleep(Duration::from_millis(10));
            worst = worst.max(used());
        }
        if life % 2 == 1 {
            victim.kill().unwrap();
        }
        victim.wait().unwrap();
    }
    let ledger = Ledger::read(&device.0).unwrap().bytes_written as f64;
    println!(
        "budget, loop device: over {LIVES} processes, half of them killed, the device counted \
         {:.1}% of rate x time + burst, and at no time over {:.1}%; the ledger has {:.2}% of its count",
        used() * 100.0,
        worst * 100.0,
        ledger * 100.0 / (device.bytes_written() - before) as f64,
    );
}

struct LoopDevice(PathBuf);

impl LoopDevice {
    fn over(image: &Path) -> Self {
        File::create(image).unwrap().set_len(DEVICE_BYTES).unwrap();
        let output =
            Command::new("losetup").args(["--find", "--show"]).arg(image).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Self(String::from_utf8(output.stdout).unwrap().trim().into())
    }

    fn bytes_written(&self) -> u64 {
        let stat = Path::new("/sys/block").join(self.0.file_name().unwrap()).join("stat");
        let fields = fs::read_to_string(stat).unwrap();
        fields.split_whitespace().nth(6).unwrap().parse::<u64>().unwrap() * 512
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        Command::new("losetup").arg("--detach").arg(&self.0).status().unwrap();
    }
}
