//! Reads a store from tokio tasks. The futures work on any executor, and never block it on I/O.

use nvtier::{Cache, Store};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let store = Store::open(&dir, &Cache::builder().dram(16 << 20).open()?)?;
    for number in 0..1000 {
        store.put(format!("square/{number}"), (number * number).to_string())?;
    }
    store.flush()?;

    let mut tasks = tokio::task::JoinSet::new();
    for number in [3, 30, 300] {
        let store = store.clone();
        tasks.spawn(async move { (number, store.get_async(format!("square/{number}")).await) });
    }
    for (number, square) in tasks.join_all().await {
        println!("{number} squared is {:?}", square?);
    }
    println!("{:?}", store.get_many_async(&["square/12", "cube/12"]).await?);
    Ok(())
}
