//! CPU time per request under `redis-benchmark`, beside Redis, twemproxy and Envoy.

use crate::Result;
use crate::chart::{self, Panel};
use crate::lab::Lab;
use crate::load::{read_all, write_all};
use crate::machine::output;
use crate::process::Process;
use crate::report::{Goal, Report, Table, time};
use crate::samples::Samples;
use crate::servers::{self, Nearside};

const KEYS: usize = 10_000;
/// The empty loop forwards nothing, so it is left out of the SET cases.
const NAMES: [&str; 5] = ["Nearside", "Redis", "twemproxy", "Envoy", "An empty loop"];
const NEARSIDE: usize = 0;
const REDIS: usize = 1;
const TWEMPROXY: usize = 2;
const EMPTY_LOOP: usize = 4;

struct Case {
    name: &'static str,
    measure: &'static str,
    command: &'static str,
    depth: usize,
    /// For each of `NAMES`: about enough to keep it busy for half a second.
    requests: &'static [usize],
    against: usize,
    at_most: f64,
}

const CASES: [Case; 4] = [
    Case {
        name: "GET, pipeline 32",
        measure: "CPU per hit, pipeline 32, against Redis",
        command: "get",
        depth: 32,
        requests: &[480_000, 480_000, 96_000, 64_000, 480_000],
        against: REDIS,
        at_most: 0.4,
    },
    Case {
        name: "GET, no pipeline",
        measure: "CPU per hit, no pipeline, against Redis",
        command: "get",
        depth: 1,
        requests: &[30_000, 30_000, 20_000, 10_000, 30_000],
        against: REDIS,
        at_most: 1.05,
    },
    Case {
        name: "SET, pipeline 32",
        measure: "CPU per forwarded SET, pipeline 32, against twemproxy",
        command: "set",
        depth: 32,
        requests: &[320_000, 160_000, 128_000, 64_000],
        against: TWEMPROXY,
        at_most: 0.25,
    },
    Case {
        name: "SET, no pipeline",
        measure: "CPU per forwarded SET, no pipeline, against twemproxy",
        command: "set",
        depth: 1,
        requests: &[25_000, 20_000, 25_000, 10_000],
        against: TWEMPROXY,
        at_most: 0.9,
    },
];

pub fn run(lab: &Lab, report: &mut Report) -> Result<()> {
    let ratios = ["Nearside's ratio", "The loop's ratio", "To"];
    let header = [&["Request"], NAMES.as_slice(), &ratios].concat();
    let mut table = Table::new("cpu", &header);
    let mut panels = Vec::new();
    for case in CASES.iter().filter(|case| lab.wants(case.name)) {
        let costs = measure(lab, case)?;
        let ratio = costs[NEARSIDE].over(&costs[case.against]);
        let medians: Vec<_> = costs.iter().map(Samples::median).collect();
        let floor = costs.get(EMPTY_LOOP).map(|cost| cost.over(&costs[case.against]).as_ratio());
        let mut row = vec![case.name.to_owned()];
        row.extend(
            (0..NAMES.len()).map(|which| medians.get(which).copied().map(time).unwrap_or_default()),
        );
        row.extend([ratio.as_ratio(), floor.unwrap_or_default(), NAMES[case.against].into()]);
        table.row(row);
        report.target(case.measure, ratio.median(), Goal::AtMost(case.at_most), "×");
        panels.push(Panel {
            title: case.name,
            bars: NAMES.into_iter().zip(medians).take(EMPTY_LOOP).collect(),
        });
    }
    report.add(table);
    if !panels.is_empty() {
        std::fs::write(lab.output("performance.svg")?, chart::draw(&panels))?;
    }
    Ok(())
}

fn measure(lab: &Lab, case: &Case) -> Result<Vec<Samples>> {
    let upstream = servers::redis(lab, &lab.cores.load, &[])?;
    let redis = servers::redis(lab, &lab.cores.measured, &[])?;
    write_all(&upstream, 0..KEYS, 100)?;
    write_all(&redis, 0..KEYS, 100)?;
    let nearside = Nearside::start(lab, &lab.cores.measured, upstream.port, &[])?;
    let twemproxy = servers::twemproxy(lab, upstream.port)?;
    let envoy = servers::envoy(lab, upstream.port)?;
    let empty_loop = servers::empty_loop(lab)?;
    let subjects = &[&*nearside, &redis, &twemproxy, &envoy, &empty_loop][..case.requests.len()];
    for subject in subjects {
        read_all(subject, 0..KEYS)?;
        benchmark(subject, case, 4800)?;
    }
    let mut costs = vec![Samples::default(); subjects.len()];
    for round in 0..lab.rounds(21) {
        for turn in 0..subjects.len() {
            let which = (round + turn) % subjects.len();
            let work = || benchmark(subjects[which], case, lab.amount(case.requests[which]));
            costs[which].push(match (which, case.command) {
                (NEARSIDE, "get") => nearside.cpu_per_hit(work)?,
                _ => subjects[which].cpu_per(work)?,
            });
        }
    }
    Ok(costs)
}

/// `redis-benchmark` fails on the first error reply.
fn benchmark(subject: &Process, case: &Case, requests: usize) -> Result<usize> {
    let Case { command, depth, .. } = case;
    let port = subject.port;
    let arguments = format!(
        "-h 127.0.0.1 -p {port} -c 50 -r {KEYS} -d 100 -t {command} -P {depth} -n {requests} -q"
    );
    output("redis-benchmark", &arguments.split(' ').collect::<Vec<_>>())?;
    Ok(requests)
}
