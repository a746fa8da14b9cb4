//! Caches a slow service's answers from tokio tasks, and finds them again after a restart.
//!
//! Run it with `cargo run --example typed --features serde`.

use std::convert::Infallible;
use std::error::Error;
use std::path::Path;
use std::time::Duration;

use nvtier::{Cache, EntryOptions, Serde, TypedCache};

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
struct Profile {
    name: String,
    followers: Vec<u64>,
}

/// Stands for a database or another service.
async fn fetch(name: &str) -> Profile {
    tokio::task::yield_now().await;
    Profile { name: name.to_owned(), followers: (0..100).collect() }
}

/// Returns the number of fetches.
async fn serve(path: &Path) -> Result<u64, Box<dyn Error>> {
    let cache = Cache::builder().dram(4 << 20).nvm(path, 64 << 20).open_async().await?;
    let profiles: TypedCache<String, Serde<Profile>> = cache.typed("profiles")?;

    // A thousand tasks ask for a hundred keys, and share one fetch for each.
    let mut tasks = tokio::task::JoinSet::new();
    for request in 0..1000 {
        let (profiles, name) = (profiles.clone(), format!("user{}", request % 100));
        tasks.spawn(async move {
            let options = EntryOptions::default().expires_in(Duration::from_secs(3600));
            let load = || async { Ok::<_, Infallible>((Serde(fetch(&name).await), options)) };
            profiles.get_or_load_with_async(&name, load).await
        });
    }
    let followers: usize =
        tasks.join_all().await.iter().flatten().map(|it| it.followers.len()).sum();
    let stats = cache.stats();
    println!(
        "{followers} followers, from {} fetches and {} NVM hits",
        stats.flash_reads, stats.nvm_hits
    );

    profiles.remove_async("user7").await?;
    drop(profiles);
    cache.close_async().await;
    Ok(stats.flash_reads)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let dir = tempfile::tempdir()?;
    let path = dir.path().join("cache.nv");
    assert_eq!(serve(&path).await?, 100);
    // Only the key that was removed is fetched again.
    assert_eq!(serve(&path).await?, 1);
    Ok(())
}
