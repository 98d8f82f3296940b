//! redis-rs through the proxy. The other client libraries are in `tests/clients`.

mod support;

use std::thread;

use redis::cluster::ClusterClient;
use redis::{Client, Commands, ConnectionLike, RedisResult, Script};
use support::cluster::Cluster;
use support::{Proxy, Server, eventually};

const READS: u64 = 200;
const PASSWORD: &str = "s3cret";

/// The servers behind the proxy, as another host sees them.
struct Upstream<'a>(Vec<&'a Server>);

impl Upstream<'_> {
    fn run(&self, line: &str) {
        let taken = self.0.iter().any(|server| !server.client().run(line).is_error());
        assert!(taken, "no server took {line}");
    }

    fn sum(&self, count: impl Fn(&Server) -> u64) -> u64 {
        self.0.iter().map(|server| count(server)).sum()
    }
}

fn repeated_reads_are_hits(client: &mut impl Commands, upstream: &Upstream) -> RedisResult<()> {
    let gets = || upstream.sum(|server| server.calls("get"));
    let before = gets();
    let () = client.set("greeting", "héllo")?;
    for _ in 0..READS {
        assert_eq!(client.get::<_, String>("greeting")?, "héllo");
    }
    assert!(gets() - before < READS / 4);
    Ok(())
}

fn transactions_and_scripts_show(client: &mut impl ConnectionLike) -> RedisResult<()> {
    let () = client.mset(&[("{bank}:a", 100), ("{bank}:b", 0)])?;
    assert_eq!(client.get::<_, i64>("{bank}:a")?, 100);
    let balances: (i64, i64) = redis::transaction(client, &["{bank}:a"], |client, pipe| {
        let amount = client.get::<_, i64>("{bank}:a")? - 70;
        pipe.decr("{bank}:a", amount).incr("{bank}:b", amount).query(client)
    })?;
    assert_eq!(balances, (70, 30));
    assert_eq!(client.get::<_, i64>("{bank}:a")?, 70);

    let deposit = Script::new("return redis.call('INCRBY', KEYS[1], ARGV[1])");
    assert_eq!(deposit.key("{bank}:a").arg(5).invoke::<i64>(client)?, 75);
    assert_eq!(client.get::<_, i64>("{bank}:a")?, 75);
    Ok(())
}

fn a_pop_waits_for_another_host(
    client: &mut impl Commands,
    upstream: &Upstream,
) -> RedisResult<()> {
    let (_, job): (String, String) = thread::scope(|scope| {
        scope.spawn(|| {
            eventually("it blocks", || upstream.sum(|server| server.stat("blocked_clients")) > 0);
            upstream.run("SET greeting queued");
            upstream.run("RPUSH jobs job-1");
        });
        client.blpop("jobs", support::PATIENCE.as_secs_f64())
    })?;
    assert_eq!(job, "job-1");
    assert_eq!(client.get::<_, String>("greeting")?, "queued");
    Ok(())
}

fn a_message_arrives(client: &mut redis::Connection, upstream: &Upstream) -> RedisResult<()> {
    let mut subscriber = client.as_pubsub();
    subscriber.subscribe("news")?;
    upstream.run("SET greeting published");
    upstream.run("PUBLISH news extra");
    assert_eq!(subscriber.get_message()?.get_payload::<String>()?, "extra");
    drop(subscriber);
    assert_eq!(client.get::<_, String>("greeting")?, "published");
    Ok(())
}

/// Runs everything in RESP2, the default, and in RESP3. Returns the proxy and its URL.
fn exercise(upstream: &Upstream, password: Option<&str>) -> RedisResult<(Proxy, String)> {
    let credentials = password.map(|password| format!(":{password}@")).unwrap_or_default();
    let url = |address| format!("redis://{credentials}{address}");
    let proxy = Proxy::builder(&url(upstream.0[0].address())).start_caching();
    let proxy_url = url(proxy.address());
    for options in ["", "/?protocol=resp3"] {
        let mut client = Client::open(format!("{proxy_url}{options}"))?.get_connection()?;
        client.set_read_timeout(Some(support::PATIENCE))?;
        repeated_reads_are_hits(&mut client, upstream)?;
        transactions_and_scripts_show(&mut client)?;
        a_pop_waits_for_another_host(&mut client, upstream)?;
        a_message_arrives(&mut client, upstream)?;
    }
    Ok((proxy, proxy_url))
}

fn exercise_cluster(cluster: &Cluster, password: Option<&str>) -> RedisResult<()> {
    let upstream = Upstream(cluster.nodes.iter().map(|node| &node.server).collect());
    let (_proxy, url) = exercise(&upstream, password)?;

    let mut cluster_aware = ClusterClient::new([url])?.get_connection()?;
    repeated_reads_are_hits(&mut cluster_aware, &upstream)?;
    a_pop_waits_for_another_host(&mut cluster_aware, &upstream)
}

#[test]
fn redis_rs_works_on_a_standalone_server() -> RedisResult<()> {
    exercise(&Upstream(vec![&Server::start()]), None).map(drop)
}

#[test]
fn redis_rs_works_on_a_standalone_server_with_a_password() -> RedisResult<()> {
    let server = Server::with_args(&["--requirepass", PASSWORD]);
    exercise(&Upstream(vec![&server]), Some(PASSWORD)).map(drop)
}

#[test]
fn plain_and_cluster_aware_redis_rs_work_on_a_cluster() -> RedisResult<()> {
    exercise_cluster(&Cluster::start(), None)
}

#[test]
fn plain_and_cluster_aware_redis_rs_work_on_a_cluster_with_a_password() -> RedisResult<()> {
    exercise_cluster(&Cluster::with_args(&["--requirepass", PASSWORD]), Some(PASSWORD))
}
