//! SlateDB under a Zipf load with puts and compactions, killed in the middle of it.

use std::path::Path;
use std::time::Duration;

use nvtier_slatedb_bench::{Process, Setup, Side};

#[test]
#[ignore = "needs MinIO"]
fn the_cache_is_warm_after_a_kill_and_every_value_is_right() -> anyhow::Result<()> {
    let dir = tempfile::tempdir()?;
    let setup = Setup {
        side: Side::Nvtier,
        dir: dir.path().into(),
        dram_bytes: 1 << 20,
        device_bytes: 4 << 20,
        part_bytes: 0,
        value_bytes: 230,
        turn_operations: 1500,
        put_share: 0.2,
        tasks: 4,
    };
    let mut process = Process::start(Path::new(env!("CARGO_BIN_EXE_nvtier-slatedb-bench")), setup)?;
    let cold = process.turn()?.requests;
    for turn in 1.. {
        if process.turn()?.compactions >= 2 && turn >= 8 {
            break;
        }
        assert!(turn < 200, "there are no compactions");
    }

    let mut process = process.kill_and_restart(Duration::from_millis(100))?;
    let opening = process.report().requests;
    let warm = process.turn()?.requests - opening;
    println!("A turn takes {cold} requests with a cold cache, and {warm} after the kill.");
    assert!(warm * 4 < cold * 3);
    process.turn().map(drop)
}
