//! Reads an engine's blocks through the cache, and finds them on NVM after a restart.

use nvtier::{Cache, Key, Loaded};

fn read_from_flash(number: u128) -> std::io::Result<Loaded> {
    Ok(Loaded::new(vec![number as u8; 4000]))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let builder = Cache::builder().dram(1 << 20).nvm(dir.path().join("cache.nv"), 16 << 20);
    for life in ["first", "second"] {
        let cache = builder.clone().write_budget_dwpd(3.0).open()?;
        for number in 0..500 {
            cache.get_or_load(Key::immutable(number), || read_from_flash(number))?;
        }
        let stats = cache.stats();
        println!("{life} life: {} reads of flash, {} of NVM", stats.flash_reads, stats.nvm_hits);
    }
    Ok(())
}
