//! Moves money between two accounts atomically, while a snapshot keeps the earlier state.

use nvtier::{Batch, Cache, Store};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let cache =
        Cache::builder().dram(16 << 20).nvm(dir.path().join("cache.nv"), 64 << 20).open()?;
    let store = Store::open(dir.path().join("bank"), &cache)?;
    store.put("account/current", "100")?;
    let before = store.snapshot();

    let mut transfer = Batch::new();
    transfer.put("account/current", "60");
    transfer.put("account/savings", "40");
    store.write(&transfer)?;
    store.sync()?;

    println!("before: {:?}", before.prefix("account/").collect::<Result<Vec<_>, _>>()?);
    println!("after: {:?}", store.prefix("account/").collect::<Result<Vec<_>, _>>()?);
    Ok(())
}
