//! Synthetic traffic in the shapes that Twitter published for its cache clusters
//! (github.com/twitter/cache-trace, CC BY 4.0).

#[derive(Clone, Copy)]
pub struct Shape {
    pub name: &'static str,
    pub key_bytes: usize,
    pub value_bytes: usize,
    /// The Zipf exponent of the keys' popularity, for reads and writes alike.
    pub alpha: f64,
    pub writes: f64,
    pub deletes: f64,
}

pub const CLUSTER_18: Shape = Shape::new("Cluster 18", 18, 37, 2.10, 0.04, 0.0);
pub const CLUSTER_52: Shape = Shape::new("Cluster 52", 20, 273, 1.21, 0.06, 0.0);
pub const CLUSTER_29: Shape = Shape::new("Cluster 29", 36, 799, 1.23, 0.13, 0.0);
pub const CLUSTER_14: Shape = Shape::new("Cluster 14", 96, 414, 1.30, 0.13, 0.22);
pub const CLUSTER_12: Shape = Shape::new("Cluster 12", 44, 1030, 0.30, 0.80, 0.0);
pub const SHAPES: [Shape; 5] = [CLUSTER_18, CLUSTER_52, CLUSTER_29, CLUSTER_14, CLUSTER_12];

/// A request, with the rank of its key.
#[derive(Clone, Copy)]
pub enum Op {
    Read(usize),
    Write(usize),
    Delete(usize),
}

/// An endless stream of requests, the same in every run.
pub struct Traffic {
    shape: Shape,
    cumulative: Vec<f64>,
    rng: fastrand::Rng,
}

impl Shape {
    const fn new(
        name: &'static str,
        key_bytes: usize,
        value_bytes: usize,
        alpha: f64,
        writes: f64,
        deletes: f64,
    ) -> Self {
        Self { name, key_bytes, value_bytes, alpha, writes, deletes }
    }

    pub fn key(&self, rank: usize) -> Vec<u8> {
        format!("k:{rank:0width$}", width = self.key_bytes - 2).into_bytes()
    }

    pub fn traffic(self, keys: usize) -> Traffic {
        let mut total = 0.0;
        let mut cumulative = Vec::with_capacity(keys);
        for rank in 1..=keys {
            total += (rank as f64).powf(-self.alpha);
            cumulative.push(total);
        }
        cumulative.iter_mut().for_each(|share| *share /= total);
        Traffic { shape: self, cumulative, rng: fastrand::Rng::with_seed(1) }
    }
}

impl Iterator for Traffic {
    type Item = Op;

    fn next(&mut self) -> Option<Op> {
        let point = self.rng.f64();
        let rank = self.cumulative.partition_point(|&share| share < point);
        Some(match self.rng.f64() {
            kind if kind < self.shape.writes => Op::Write(rank),
            kind if kind < self.shape.writes + self.shape.deletes => Op::Delete(rank),
            _ => Op::Read(rank),
        })
    }
}
