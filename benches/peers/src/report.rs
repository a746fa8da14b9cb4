//! From samples to the lines of the table.

use crate::side::{Sample, Series};

/// A measure, our figure, the peer's, and the ratio.
pub type Line = [String; 4];

/// What is compared: a cost, so that less is better.
#[derive(Clone, Copy)]
pub struct Cost {
    pub of: fn(&Sample) -> f64,
    /// Words a side's cost over all its rounds.
    pub show: fn(&Sample) -> String,
}

pub const TIME: Cost = Cost { of: |it| it.seconds / it.ops, show: |it| each(it.seconds, it) };
pub const CPU: Cost =
    Cost { of: |it| it.cpu_seconds / it.ops, show: |it| each(it.cpu_seconds, it) };
pub const TIME_WITH_CPU: Cost =
    Cost { show: |it| format!("{}, {} of CPU", (TIME.show)(it), (CPU.show)(it)), ..TIME };

fn each(seconds: f64, sample: &Sample) -> String {
    match seconds * 1e6 / sample.ops {
        micros if micros < 1.0 => format!("{:.0} ns", micros * 1e3),
        micros if micros < 10.0 => format!("{micros:.2} µs"),
        micros => format!("{micros:.1} µs"),
    }
}

/// Holds `ours` against whichever of `peers` does best.
pub fn compare(measure: &str, cost: Cost, ours: &Series, peers: &[Series]) -> Line {
    let show = |side: &Series| (cost.show)(&side.samples.iter().copied().sum());
    let ratios = |peer: &Series| {
        let rounds = ours.samples.iter().zip(&peer.samples);
        let mut ratios = Vec::from_iter(rounds.map(|(us, it)| (cost.of)(it) / (cost.of)(us)));
        ratios.sort_by(f64::total_cmp);
        let last = ratios.len() - 1;
        [ratios[last / 2], ratios[0], ratios[last]]
    };
    eprintln!("{measure}");
    for side in [ours].into_iter().chain(peers) {
        eprintln!("  {}: {}", side.name, show(side));
    }
    let best = peers.iter().min_by(|a, b| ratios(a)[0].total_cmp(&ratios(b)[0]));
    let Some(peer) = best else {
        return [measure.into(), show(ours), "not built".into(), String::new()];
    };
    let ratio = match ratios(peer) {
        [only, ..] if ours.samples.len() == 1 => format!("{only:.2}"),
        [median, low, high] => format!("{median:.2} ({low:.2} to {high:.2})"),
    };
    [measure.into(), show(ours), format!("{}: {}", peer.name, show(peer)), ratio]
}

pub fn print(lines: &[Line]) {
    println!("| Measure | nvtier | The peer, at its best | Times better |\n|---|---|---|---|");
    lines.iter().for_each(|line| println!("| {} |", line.join(" | ")));
}
