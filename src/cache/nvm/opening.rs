//! Makes a tier of the devices that the builder names. Nothing is written until all have been examined.

use std::path::Path;
use std::time::{Duration, Instant};

use super::driver::{self, Clock, Examined, Runtime, Source};
use super::format::{Membership, check_size};
use super::log::Options;
use super::membership::{self, Verdict};
use super::tier::Nvm;
use crate::cache::stats::NvmStats;
use crate::device::Volume;
use crate::{Error, ErrorKind, Result};

const MAX_DEVICES: usize = 64;
/// Opening waits this long for recovery, so that a small cache is warm when it returns.
const RECOVERY_WAIT: Duration = Duration::from_millis(500);

/// Each source comes with its size, or `None` for the size that it has.
pub(crate) fn open(
    sources: &[(Source, Option<u64>)],
    options: &Options,
    volume: &dyn Volume,
    runtime: &dyn Runtime,
) -> Result<Nvm> {
    check_count(sources.len())?;
    let (clock, deadline) = (runtime.clock(), Instant::now() + RECOVERY_WAIT);
    let (mut examined, mut failures) = (Vec::new(), Vec::new());
    for (position, (source, size)) in sources.iter().enumerate() {
        refuse_repeated(source, &sources[..position], volume)?;
        let seed = options.seed.map(|seed| seed.wrapping_add(position as u64));
        match Examined::new(source, (*size, seed), options, volume) {
            Ok(device) => examined.push(device),
            // Anything else is a mistake that the user should hear of.
            Err(error) if error.kind() == ErrorKind::Io || error.io_error().is_some() => {
                failures.push((position, source, error));
            }
            Err(error) => return Err(error),
        }
    }
    if examined.is_empty() {
        return Err(failures.swap_remove(0).2);
    }

    let Verdict { is_current, set } =
        membership::judge(&Vec::from_iter(examined.iter().map(Examined::membership)));
    let (total, count) = (examined.iter().map(Examined::capacity).sum(), examined.len());
    let mut prepared = Vec::new();
    for (mut device, is_current) in examined.into_iter().zip(is_current) {
        device.join(set, is_current);
        let share = options.share(device.capacity(), total, count);
        prepared.push(device.prepare(&share, &clock)?);
    }

    let (mut drives, mut errors, mut files) = (Vec::new(), Vec::new(), Vec::new());
    for device in prepared {
        let (drive, stored, file) = device.start(runtime)?;
        errors.extend(stored.err().map(|error| (drives.len(), error)));
        drives.push(drive);
        files.push(file);
    }
    let missing =
        failures.iter().map(|(at, source, error)| (*at, missing(source, error))).collect();
    let nvm = Nvm::new(drives, missing, (clock, set), options.uncompressed);
    for (position, error) in errors {
        if error.kind() != ErrorKind::Io || !nvm.expel(&nvm.drives()[position]) {
            return Err(error);
        }
        tracing::warn!("{error}");
    }
    files.into_iter().flatten().for_each(driver::NewFile::keep);
    for drive in nvm.drives() {
        drive.driver.wait_for_recovery(deadline);
        tracing::info!("{}: {}", drive.shared.name, drive.opening());
    }
    Ok(nvm)
}

/// A tier of devices of these sizes that has no data. If it `is_ideal`, a block takes its own bytes
/// and no more.
pub(crate) fn simulate(sizes: &[u64], options: &Options, is_ideal: bool) -> Result<Nvm> {
    check_count(sizes.len())?;
    if !is_ideal {
        sizes.iter().copied().try_for_each(check_size)?;
    }
    let (clock, total) = (Clock::manual(), sizes.iter().fold(0, |sum, it| it.saturating_add(sum)));
    let drives = (0..).zip(sizes).map(|(position, &size)| {
        let seed = options.seed.unwrap_or(0).wrapping_add(position);
        driver::simulate(size, seed, &options.share(size, total, sizes.len()), is_ideal, &clock)
    });
    let drives = drives.collect::<Result<_>>()?;
    Ok(Nvm::new(drives, Vec::new(), (clock, Membership::default()), false))
}

fn check_count(devices: usize) -> Result<()> {
    if (1..=MAX_DEVICES).contains(&devices) {
        return Ok(());
    }
    Err(Error::invalid(format!("a cache takes up to {MAX_DEVICES} NVM devices, not {devices}")))
}

/// Its lock would otherwise blame another process.
fn refuse_repeated(
    source: &Source,
    earlier: &[(Source, Option<u64>)],
    volume: &dyn Volume,
) -> Result<()> {
    let Source::Path(path) = source else { return Ok(()) };
    let resolve = |path: &Path| volume.resolve(path).unwrap_or_else(|_| path.to_owned());
    if earlier.iter().any(|it| matches!(&it.0, Source::Path(it) if resolve(it) == resolve(path))) {
        return Err(Error::invalid("is named twice among the cache's devices").in_file(path));
    }
    Ok(())
}

fn missing(source: &Source, error: &Error) -> NvmStats {
    tracing::warn!("{error}; the cache goes on without this device");
    NvmStats {
        path: source.name(),
        medium: "missing".to_owned(),
        opening: format!("left out: {error}"),
        ..NvmStats::default()
    }
}
