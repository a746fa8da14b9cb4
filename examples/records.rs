//! Keeps ten times more records than fit in DRAM, and shows that the ones in use are served from there.

use nvtier::Records;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let builder = Records::builder().dram(1 << 20).nvm(dir.path().join("records.nv"), 4 << 20);
    let records = builder.open(dir.path().join("sessions"))?;
    for user in 0..10_000 {
        records.put(format!("session/{user}"), [0; 1000])?;
    }
    for user in (0..10_000).step_by(50).cycle().take(100_000) {
        records.get(format!("session/{user}"))?;
    }
    let stats = records.stats();
    println!("DRAM {}, NVM {}, flash {}", stats.dram_hits, stats.nvm_hits, stats.flash_reads);
    Ok(())
}
