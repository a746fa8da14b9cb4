use super::*;

fn uri(query: &str) -> Uri {
    parse(&format!("nvtier://cache.nv?{query}")).unwrap()
}

#[test]
fn every_option_of_the_cache_reaches_its_builder() {
    let settings = "size=1GiB dram=1MiB admission=all eviction=fifo placement=nvm-first \
        promotion_hits=3 simulated_size=1GiB random_share=0.2 overhead_bypass small_bypass \
        admit_on_write dwpd=3 write_budget=1MB write_burst=1GB write_buffer=8MiB io=sync \
        hybrid_sleep=5us hybrid_share=0.3 uncompressed discard force nvm=b.nv";
    let settings = Vec::from_iter(settings.split_whitespace());
    assert_eq!(
        settings.len(),
        OPTIONS.len() - 6,
        "all but metrics_file, compression and RocksDB's"
    );
    // A builder shows only the name of its admission rule.
    for setting in settings.iter().filter(|it| !it.starts_with("simul") && !it.starts_with("rand"))
    {
        let base = match setting.split_once('_') {
            Some(("write", "burst=1GB")) => "dwpd=1",
            Some(("hybrid", _)) => "io=hybrid",
            _ => "",
        };
        let shown = |query: &str| format!("{:?}", uri(query).builder());
        assert_ne!(shown(&format!("{base}&{setting}")), shown(base), "{setting}");
    }
}

#[test]
fn spellings_of_the_same_options_share_a_cache() {
    let plain = uri("size=1073741824&dwpd=3&admission=sim-lru&uncompressed");
    let typed =
        "Write-Budget-DWPD=3.0&&nvm-size = 1%20gib&uncompressed=True&admission=SIM-LRU&force\r\n";
    assert_eq!(plain.first_difference(&uri(typed)), None);
    assert_eq!(plain.first_difference(&uri("size=1GiB&admission=sim-lru")), Some("dwpd"));
}

#[test]
fn a_path_may_be_relative_absolute_or_escaped() {
    for (text, path) in [
        ("nvtier://a/b.nv", "a/b.nv"),
        ("nvtier:///dev/nvme1n1?", "/dev/nvme1n1"),
        ("\u{feff} nvtier://my caché%3F%26+100%.nv?size=0", "my caché?&+100%.nv"),
    ] {
        assert_eq!(parse(text).unwrap().path(), Path::new(path));
    }
}

#[test]
fn one_size_is_that_of_every_device_and_several_go_in_order() {
    let sizes = |query| Vec::from_iter(uri(query).devices.into_iter().map(|(_, size)| size));
    assert_eq!(sizes("nvm=b"), [None, None]);
    assert_eq!(sizes("size=2MiB&nvm=b"), [Some(2 << 20); 2]);
    assert_eq!(sizes("size=2MiB&nvm=b&size=4MiB"), [Some(2 << 20), Some(4 << 20)]);
    assert_eq!(uri("nvm=b,%26c").devices[1].0, Path::new("b,&c"));
}

#[test]
fn a_bad_option_is_named() {
    for (query, message) in [
        ("sise=1GiB", "unknown option \"sise\": use one of size, nvm, dram,"),
        ("size=big", "size=big: expected a size"),
        ("size=100", "size=100: expected 2MiB to 16TiB"),
        ("size", "size=: expected a size"),
        ("dram=99999999PiB", "dram=99999999PiB: expected a size"),
        ("dwpd=-1", "dwpd=-1: expected a number of 0 or more"),
        ("dwpd=NaN", "dwpd=NaN: expected"),
        ("dwpd=0,3", "dwpd=0,3: expected"),
        ("admission=lru", "admission=lru: unknown admission \"lru\": use one of all,"),
        ("promotion-hits=1.5", "promotion-hits=1.5: expected a whole number"),
        ("compression=snappy", "compression=snappy: expected lz4, zstd or none"),
        ("compression=lz4&uncompressed", "give compression or uncompressed, not both"),
        ("force=maybe", "force=maybe: expected true or false"),
        ("force=", "force has no value"),
        ("size=1GB&nvm_size=2GB", "size is given twice"),
        ("nvm=b&nvm=c&size=1GB&size=2GB", "size is given twice: give one for all"),
        ("nvm", "nvm=: expected a path"),
        ("dram=1&dram=2", "dram is given twice"),
        ("dwpd=1&write_budget=1MB", "give dwpd or write_budget, not both"),
        ("hybrid_share=0.5", "hybrid_share needs io=hybrid"),
        ("write_burst=1GB", "write_burst needs dwpd or write_budget"),
    ] {
        let error = parse(&format!("nvtier://cache.nv?{query}")).unwrap_err();
        assert!(error.starts_with(message), "{query}: {error}");
    }
}

#[test]
fn what_is_no_uri_of_ours_is_refused() {
    let long = format!("nvtier://{}", "a".repeat(MAX_BYTES));
    for text in [
        "",
        "cache.nv",
        "nvtier://",
        "nvtier://?size=1GB",
        "nvtier://a%00",
        "nvtier://a&size=1GB",
        &long,
    ] {
        assert!(parse(text).is_err(), "{text}");
    }
}

#[test]
#[ignore = "needs a kernel with NUMA, and mbind, which containers often block"]
fn the_path_may_name_a_numa_node() {
    let uri = parse("nvtier:///sys/devices/system/node/node0?size=8MiB").unwrap();
    let nvm = uri.builder().open().unwrap().stats().nvm.unwrap();
    assert_eq!(nvm.medium, "memory of NUMA node 0");
}
