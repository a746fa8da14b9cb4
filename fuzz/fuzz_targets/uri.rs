//! The input is the plug-in's URI.

#![no_main]

use std::os::unix::ffi::OsStrExt;

use nvtier_fuzz::seed;
use nvtier_plugin::Uri;

const SEEDS: [&str; 6] = [
    "nvtier://a.nv?size=2MiB&nvm=b%26.nv&size=1TB&discard&compression=zstd&warm=off",
    "nvtier:///fast/a%20b.nv?size=100GiB&dram=1.5%20mb&admission=sim-lru&simulated_size=4096&dwpd=3",
    "nvtier://c.nv?nvm-size=0&io=hybrid&hybrid_sleep=1ms 5us&force&metrics_file=m%2F.prom",
    "nvtier://c?io=hybrid&hybrid_share=0.5&write_budget=1MB&write_burst=1e3kb&write_buffer=8MiB",
    "nvtier://c?placement=bidirectional&promotion_hits=2&eviction=fifo&overhead_bypass&small_bypass=on",
    "\u{feff} nvtier://c?random_share=.5&admit_on_write=no&uncompressed=1&block_cache=1G&compressed_cache=0",
];

libfuzzer_sys::fuzz_target!(init: seed("uri", SEEDS), |text: &str| {
    match text.parse::<Uri>() {
        Err(error) => assert!(!error.to_string().contains(['\n', '\r', '\0']), "{error:?}"),
        Ok(uri) => {
            let path = uri.path().as_os_str().as_bytes();
            assert!(!path.is_empty() && !path.contains(&0));
            let escaped = String::from_iter(path.iter().map(|byte| format!("%{byte:02x}")));
            assert_eq!(format!("nvtier://{escaped}").parse::<Uri>().unwrap().path(), uri.path());
        }
    }
});
