//! `nvtier bench linkbench`: LinkBench's load and requests on stores.

use std::ops::Range;

use anyhow::Result;
use fastrand::Rng;
use nvtier::{Batch, Bytes, Store};

use super::database::DatabaseArgs;
use super::harness::Workload;
use super::report::Report;
use super::single::StoreArgs;
use super::tally::Tally;
use crate::progress;
use crate::workload::linkbench::{
    self, Change, Checker, Database, Engine, Graph, Pair, Popularity, Requester,
};

/// What the marker of a loaded directory calls the data.
pub(super) const NAME: &str = "linkbench";

/// `--seed` chooses only the requests, so that one load serves every run.
const GRAPH_SEED: u64 = 1;

/// Run LinkBench: ten operations on a social graph, 31% of them writes
///
/// Loads a graph of --records ids into each store, unless --dir holds it already. Requests change
/// the graph, and a later run goes on from there.
#[derive(clap::Args)]
#[command(
    mut_arg("verify", |arg| arg.help("Check every value that is read, then every row, index entry and count")),
    after_help = "Example: nvtier bench linkbench --dir graph --dram 16MiB --nvm-size 140MiB --verify"
)]
pub(crate) struct Args {
    #[command(flatten)]
    common: StoreArgs,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let mut common = args.common.clone();
    let graph;
    (graph, common.database) = prepare(&common.database);
    let fill = |_, store: &Store| fill(store, &graph);
    common.measure(NAME, NAME, fill, |stores| LinkBench::new(&graph, stores))
}

/// The graph that `database` is for, and its flags with a filter on each list's keys, as in MyRocks.
pub(super) fn prepare(database: &DatabaseArgs) -> (Graph, DatabaseArgs) {
    let filtered = DatabaseArgs { prefix_filter: linkbench::LIST_PREFIX, ..database.clone() };
    (Graph::new(database.records, GRAPH_SEED), filtered)
}

pub(super) fn fill(store: &Store, graph: &Graph) -> Result<()> {
    let bar = progress::count("loading", *graph.ids().end());
    Ok(linkbench::load(store, graph, |id| bar.set_position(id))?)
}

/// Each store holds a graph of its own, and each request goes to one of them at random.
pub(super) struct LinkBench<'a> {
    graph: &'a Graph,
    access: Popularity<'a>,
    stores: Vec<Store>,
    databases: Vec<Database<'a, Store>>,
}

impl<'a> LinkBench<'a> {
    pub(super) fn new(graph: &'a Graph, stores: Vec<Store>) -> Result<Self> {
        let databases = stores.iter().map(|store| Database::open(store.clone(), graph));
        let databases = databases.collect::<Result<_, _>>()?;
        Ok(Self { graph, access: Popularity::new(graph), stores, databases })
    }
}

pub(super) struct Client<'a> {
    rng: Rng,
    /// One for each store.
    sessions: Vec<(Requester, Checker<'a>)>,
}

impl<'a> Workload for LinkBench<'a> {
    const OPERATIONS: &'static [&'static str] = &linkbench::OPERATIONS;
    type Client = Client<'a>;

    fn client(&self, mut rng: Rng) -> Client<'a> {
        let session = |_| (Requester::new(rng.fork()), Checker::new(self.graph));
        Client { sessions: self.stores.iter().map(session).collect(), rng }
    }

    fn operate(&self, client: &mut Client<'a>, tally: &mut Tally) -> nvtier::Result<()> {
        let instance = client.rng.usize(..self.databases.len());
        let (requester, checker) = &mut client.sessions[instance];
        let request = requester.next(&self.access);
        let operation = request.operation();
        let answer = tally.time(operation, || self.databases[instance].execute(&request))?;
        requester.note(&request, &answer);
        tally
            .check(|| checker.is_right(&request, &answer), || format!("the answer to {request:?}"));
        Ok(())
    }

    fn stores(&self) -> &[Store] {
        &self.stores
    }

    fn audit(&self, report: &mut Report) -> nvtier::Result<()> {
        let _clock = progress::clock("checking every row");
        for store in &self.stores {
            let faults = linkbench::audit(store, self.graph)?;
            report.wrong_values += faults.count;
            report.first_failure = report.first_failure.take().or(faults.first);
        }
        Ok(())
    }
}

impl Engine for Store {
    type Bytes = Bytes;
    type Error = nvtier::Error;

    fn get(&self, key: &[u8]) -> nvtier::Result<Option<Bytes>> {
        Store::get(self, key)
    }

    fn get_many(&self, keys: &[Vec<u8>]) -> nvtier::Result<Vec<Option<Bytes>>> {
        Store::get_many(self, keys)
    }

    fn scan(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Pair<Self>> {
        self.range(keys)
    }

    fn scan_back(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Pair<Self>> {
        self.range(keys).rev()
    }

    fn write(&self, changes: &[Change]) -> nvtier::Result<()> {
        let mut batch = Batch::new();
        for (key, value) in changes {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            };
        }
        Store::write(self, &batch)
    }
}
