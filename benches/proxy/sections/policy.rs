//! The store's hit ratio beside `lru`, `quick_cache` and `moka`, with no sockets.
//!
//! A workload's entries are all of one size, so each library gets room for as many entries as the
//! store's byte limit holds.

mod caches;

use crate::Result;
use crate::lab::Lab;
use crate::report::{Goal, Report, Table, count, percent};
use crate::workload::{CLUSTER_52, Op, SHAPES};
use caches::{Cache, NAMES};

const KEYS: usize = 100_000;
const REQUESTS: usize = 600_000;
const ROOMS: [usize; 3] = [100, 1000, 10_000];

pub fn run(lab: &Lab, report: &mut Report) -> Result<()> {
    let header = [&["Workload", "Entries"], NAMES.as_slice(), &["Points behind the best"]].concat();
    let mut table = Table::new("hit-ratio", &header);
    let mut worst = None;
    for shape in SHAPES.into_iter().filter(|shape| lab.wants(shape.name)) {
        let ops: Vec<_> = shape.traffic(KEYS).take(lab.amount(REQUESTS)).collect();
        let (warm_up, measured) = ops.split_at(ops.len() / 2);
        for room in ROOMS {
            let ratios = caches::all(shape, room)?.map(|mut cache| {
                hit_ratio(&mut *cache, warm_up.iter().copied());
                hit_ratio(&mut *cache, measured.iter().copied())
            });
            let behind = (ratios.into_iter().fold(0.0, f64::max) - ratios[0]) * 100.0;
            let mut row = vec![shape.name.into(), count(room)];
            row.extend(ratios.map(percent));
            row.push(format!("{behind:.1}"));
            table.row(row);
            worst = Some(behind.max(worst.unwrap_or(0.0)));
        }
    }
    report.add(table);
    if let Some(worst) = worst {
        let measure = "Hit ratio: most points behind the best of `lru`, `quick_cache` and `moka`";
        report.target(measure, worst, Goal::AtMost(1.0), "");
    }
    if lab.wants("scan") {
        scan(lab, report)?;
    }
    Ok(())
}

fn scan(lab: &Lab, report: &mut Report) -> Result<()> {
    let room = lab.amount(10_000);
    let hot = || (0..room / 2).map(Op::Read);
    let survivors = caches::all(CLUSTER_52, room)?.map(|mut cache| {
        let before = (0..4).flat_map(|_| hot());
        hit_ratio(&mut *cache, before.chain((room..7 * room).map(Op::Read)));
        hit_ratio(&mut *cache, hot())
    });
    let mut table = Table::new("scan", &[&["After the scan"], NAMES.as_slice()].concat());
    table.row([&["Hot keys still cached".into()], survivors.map(percent).as_slice()].concat());
    report.add(table);
    let measure = "Hot set that survives a scan of six times the cache";
    report.target(measure, survivors[0] * 100.0, Goal::AtLeast(90.0), "%");
    Ok(())
}

fn hit_ratio(cache: &mut dyn Cache, ops: impl Iterator<Item = Op>) -> f64 {
    let (mut hits, mut reads) = (0, 0);
    for op in ops {
        match op {
            Op::Read(rank) => {
                hits += u32::from(cache.read(rank));
                reads += 1;
            }
            Op::Write(rank) | Op::Delete(rank) => cache.invalidate(rank),
        }
    }
    f64::from(hits) / f64::from(reads)
}
