//! The CPU of a miss on an empty, sparse device of 4 TiB, against one of 1 GiB.
//!
//! The cache has its default settings. Blocks have 2 to 6 KB, and one in a hundred has 256 KiB.

use std::convert::Infallible;
use std::path::Path;
use std::time::Duration;

use nix::time::ClockId;
use nvtier::{Bytes, Cache, Key, Loaded};

use crate::common::{Spread, image, keep_pace};

/// So few that the smaller device does not fill, and both write the same blocks.
const ROUNDS: usize = 11;
const BURSTS: u32 = 40;
const MISSES_PER_BURST: u32 = 128;

fn cpu(clock: ClockId) -> Duration {
    clock.now().unwrap().into()
}

fn thread_cpu(work: impl FnOnce()) -> Duration {
    let start = cpu(ClockId::CLOCK_THREAD_CPUTIME_ID);
    work();
    cpu(ClockId::CLOCK_THREAD_CPUTIME_ID) - start
}

struct Side {
    cache: Cache,
    rng: fastrand::Rng,
    flash: Bytes,
    worst: Duration,
}

impl Side {
    fn miss(&mut self) {
        let bytes = if self.rng.u8(..100) == 0 { 256 << 10 } else { self.rng.usize(2000..=6000) };
        let load = || Ok::<_, Infallible>(Loaded::new(self.flash.slice(..bytes)));
        self.cache.get_or_load(Key::immutable(self.rng.u128(..)), load).unwrap();
    }

    /// The µs of a miss in its caller, and with those of the cache's own threads. Reading the clock
    /// would dilute them, so the worst is looked for in as many other misses.
    fn round(&mut self) -> [f64; 2] {
        let others =
            || cpu(ClockId::CLOCK_PROCESS_CPUTIME_ID) - cpu(ClockId::CLOCK_THREAD_CPUTIME_ID);
        let (before, mut caller) = (others(), Duration::ZERO);
        for _ in 0..BURSTS {
            caller += thread_cpu(|| (0..MISSES_PER_BURST).for_each(|_| self.miss()));
            keep_pace(&self.cache);
            for _ in 0..MISSES_PER_BURST {
                self.worst = thread_cpu(|| self.miss()).max(self.worst);
            }
            keep_pace(&self.cache);
        }
        self.cache.flush().unwrap();
        let each = |time: Duration| time.as_secs_f64() * 1e6 / f64::from(BURSTS * MISSES_PER_BURST);
        [each(caller), each(caller + (others() - before) / 2)]
    }
}

pub(crate) fn measure(dir: &Path) {
    let mut sides = [1u64 << 30, 4 << 40].map(|bytes| {
        let path = dir.join(format!("{bytes}.nv"));
        image::format_sparse(&path, bytes);
        let cache = Cache::builder().nvm_whole(path).open().unwrap();
        let (rng, flash) = (fastrand::Rng::with_seed(1), vec![1; 256 << 10].into());
        Side { cache, rng, flash, worst: Duration::ZERO }
    });
    let rounds = [(); ROUNDS].map(|()| sides.each_mut().map(Side::round));
    for (at, name) in ["in its caller", "in all threads"].into_iter().enumerate() {
        println!(
            "CPU of a miss {name}, µs: {} on 1 GiB and {} on 4 TiB, a ratio of {}",
            Spread::of(&rounds, |[small, _]| small[at]),
            Spread::of(&rounds, |[_, large]| large[at]),
            Spread::of(&rounds, |[small, large]| large[at] / small[at]),
        );
    }
    for Side { cache, worst, .. } in sides {
        let nvm = cache.stats().nvm.unwrap();
        println!(
            "  {} GiB, {}: the worst took {} µs; {} of {} blocks were written",
            nvm.capacity >> 30,
            nvm.medium,
            worst.as_micros(),
            nvm.written,
            nvm.offered,
        );
    }
}
