//! The input is the manifest of a record store if it starts as one, and else that of a store.

#![no_main]

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use nvtier_fuzz::image::Sample;
use nvtier_fuzz::{TempDir, records, scratch, seed, store};

fn unpacked(sample: &Sample) -> TempDir {
    let dir = scratch();
    sample.unpack(&sample.image, dir.path());
    dir
}

fn seeds() -> [Vec<u8>; 2] {
    [(&*store::SAMPLE, "MANIFEST"), (&*records::SAMPLE, "RECORDS")]
        .map(|(sample, name)| fs::read(unpacked(sample).path().join(name)).unwrap())
}

libfuzzer_sys::fuzz_target!(init: seed("manifest", seeds()), |input: &[u8]| {
    if input.starts_with(b"nvtierRM") {
        let dir = unpacked(&records::SAMPLE);
        fs::write(dir.path().join("RECORDS"), input).unwrap();
        // The label repeats the store's identity, which is drawn anew for each sample.
        let nvm = File::options().write(true).open(dir.path().join(records::NVM)).unwrap();
        nvm.write_all_at(input.get(12..20).unwrap_or_default(), 8).unwrap();
        records::check(dir.path());
    } else {
        let dir = unpacked(&store::SAMPLE);
        fs::write(dir.path().join("MANIFEST"), input).unwrap();
        store::exercise(dir.path());
    }
});
