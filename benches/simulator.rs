//! How many accesses a second the simulator replays, which is what `nvtier plan` spends on each
//! configuration.

#![allow(missing_docs, clippy::unwrap_used)]

use std::time::Duration;

use criterion::{Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use nvtier::{Access, AccessKind, Admission, Cache, Key, Overheads};

const ACCESSES: u64 = 2_000_000;
const BLOCKS: u64 = 400_000;
const BLOCK_BYTES: usize = 4000;
/// A tenth of the footprint.
const NVM_BYTES: u64 = BLOCKS / 10 * 4096;

fn replay(criterion: &mut Criterion) {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut skewed = || (rng.f64().powi(5) * BLOCKS as f64) as u32;
    let ids: Vec<_> = (0..ACCESSES).map(|_| skewed()).collect();

    let mut group = criterion.benchmark_group("replay");
    group.throughput(Throughput::Elements(ACCESSES)).sampling_mode(SamplingMode::Flat);
    group.sample_size(10).warm_up_time(Duration::from_millis(200));
    group.measurement_time(Duration::from_secs(3));
    for &admission in Admission::ALL {
        let builder = Cache::builder().dram(NVM_BYTES / 8).admission(admission);
        let builder = builder.nvm_stand_in(NVM_BYTES, Duration::ZERO);
        group.bench_function(admission.name(), |bencher| {
            bencher.iter(|| {
                let mut simulator = builder.simulate(Overheads::Counted).unwrap();
                for (micros, &id) in (0..).zip(&ids) {
                    let key = Key::immutable(id.into());
                    let read = Access::new(AccessKind::Read, key, BLOCK_BYTES, BLOCK_BYTES);
                    simulator.replay(&read, Duration::from_micros(micros));
                }
                simulator.stats()
            });
        });
    }
}

criterion_group!(benches, replay);
criterion_main!(benches);
