//! Commands of every data type as templates, and a seeded generator that fills them in.
//!
//! `{a|b}` is a choice, `$x` a placeholder, and ` ; ` joins commands that go together. Nothing here
//! depends on the clock or on a server's hash seed: sets hold only integers, other collections stay
//! small enough to keep their order, and a relative TTL is removed before anything can read it.

use fastrand::Rng;

pub type Args = Vec<Vec<u8>>;

/// Every cacheable read, in all its forms.
pub const READS: &[&str] = &[
    "GET $string",
    "MGET $string {|$string|$string $key $string}",
    "EXISTS $key {|$key $key}",
    "{TYPE|EXPIRETIME|PEXPIRETIME} $key",
    "{STRLEN|DIGEST} $string",
    "{GETRANGE|SUBSTR} $string $index $index",
    "LCS $string $string {|LEN|IDX|IDX MINMATCHLEN 2|IDX WITHMATCHLEN}",
    "GETBIT $string $count",
    "BITCOUNT $string {|$index $index|$index $index BYTE|$index $index BIT}",
    "BITPOS $string {0|1} {|$index|$index $index|$index $index BIT}",
    "BITFIELD_RO $string {|GET u8 0|GET i5 #1 GET u4 3}",
    "{HGET|HEXISTS|HSTRLEN} $hash $member",
    "HMGET $hash $member {|$member $member}",
    "{HGETALL|HKEYS|HVALS|HLEN} $hash",
    "LINDEX $list $index",
    "LLEN $list",
    "LRANGE $list {0 -1|$index $index}",
    "LPOS $list $member {|RANK -1} {|COUNT 0|COUNT $count} {|MAXLEN 3}",
    "SORT_RO {$set|$list ALPHA|$zset ALPHA} {|DESC} {|LIMIT 0 2}",
    "{SCARD|SMEMBERS} $set",
    "SISMEMBER $set $count",
    "SMISMEMBER $set $count {|$count $count}",
    "{SDIFF|SINTER|SUNION} $set {|$set|$set $set}",
    "SINTERCARD 2 $set $set {|LIMIT 1}",
    "ZCARD $zset",
    "ZCOUNT $zset {-inf +inf|(1 $score}",
    "ZLEXCOUNT $lex {- +|[a (c}",
    "ZSCORE $zset $member",
    "ZMSCORE $zset $member {|$member $member}",
    "{ZRANK|ZREVRANK} $zset $member {|WITHSCORE}",
    "ZRANGE $zset {0 -1|$index $index|0 -1 REV} {|WITHSCORES}",
    "ZRANGE $zset {-inf $score BYSCORE|+inf $score BYSCORE REV} {|LIMIT 1 2} {|WITHSCORES}",
    "ZRANGE $lex {- + BYLEX|[c - BYLEX REV} {|LIMIT 0 2}",
    "ZREVRANGE $zset {0 -1|$index $index} {|WITHSCORES}",
    "{ZRANGEBYSCORE $zset -inf|ZREVRANGEBYSCORE $zset +inf} $score {|WITHSCORES} {|LIMIT 0 2}",
    "{ZRANGEBYLEX $lex - +|ZREVRANGEBYLEX $lex + [b} {|LIMIT 0 2}",
    "ZDIFF {1 $zset|2 $zset $zset} {|WITHSCORES}",
    "{ZINTER|ZUNION} 2 $zset {$zset|$set} {|WEIGHTS 2 0.5} {|AGGREGATE MAX} {|WITHSCORES}",
    "ZINTERCARD 2 $zset $zset {|LIMIT 1}",
    "GEODIST $geo $member $member {|km|ft}",
    "{GEOHASH|GEOPOS} $geo {|$member|$member $member nowhere}",
    "GEOSEARCH $geo {FROMLONLAT 13 38|FROMMEMBER a} {BYRADIUS 300 km|BYBOX 400 400 km} {ASC|DESC COUNT 2} {|WITHCOORD WITHDIST WITHHASH}",
    "{GEORADIUS_RO $geo 13 38|GEORADIUSBYMEMBER_RO $geo a} 300 km {|WITHCOORD|WITHDIST|WITHHASH} {|COUNT 1 ANY}",
    "XLEN $stream",
    "{XRANGE $stream - +|XRANGE $stream (1-1 +|XREVRANGE $stream + -} {|COUNT 0|COUNT 2}",
    "{ARLEN|ARCOUNT|ARNEXT} $array",
    "{ARGET $array|ARMGET $array 0|ARGETRANGE $array 0} $count",
    "ARSCAN $array 0 $count {|LIMIT 2}",
    "ARGREP $array - + {EXACT $member|GLOB *} {|WITHVALUES}",
    "AROP $array 0 $count {SUM|MIN|XOR|USED|MATCH $member}",
    "ARLASTITEMS $array $count {|REV}",
];

/// Writes that give each key a value of its type.
pub const FILLERS: &[&str] = &[
    "SET $string $value",
    "HSET $hash a $value $member $value $member $value",
    "RPUSH $list $member $member $member",
    "SADD $set $count $count $count",
    "ZADD $zset $score a $score $member $score $member",
    "ZADD $lex 0 $member 0 $member",
    "GEOADD $geo 13.361389 38.115556 a {15.087269 37.502669|12.5 38|-0.1 51.5} $member",
    "XADD $stream $id $member $value {|$member $value}",
    "ARMSET $array $count $member $count $index",
];

pub const WRITES: &[&str] = &[
    "SET $string $value {|NX|XX|GET|NX GET|KEEPTTL|EXAT $seconds|PXAT $millis|IFEQ 7}",
    "{SETNX|GETSET|APPEND} $string $value",
    "{SETEX $1 900|PSETEX $1 900000} $value ; PERSIST $1",
    "SET $1 $value EX 900 ; GET $1 ; PERSIST $1",
    "{MSET|MSETNX} $string $value $string $value",
    "MSETEX 2 $string $value $string $value",
    "{GETDEL|INCR|DECR} $string",
    "GETEX $string {|PERSIST|EXAT $seconds}",
    "{INCRBY|DECRBY|INCRBYFLOAT} $string $index",
    "SETRANGE $string $count $value",
    "DELIFEQ $string $value",
    "SETBIT $string $count {0|1}",
    "BITFIELD $string {GET u8 0|SET u8 0 $count|INCRBY i5 3 $count}",
    "BITOP {AND|OR|XOR} $string $string $string",
    "{DEL|UNLINK} $key {|$key}",
    "{RENAME|RENAMENX|COPY} $string $string",
    "{RENAME $hash $hash|RENAME $list $list|COPY $zset $zset REPLACE|COPY $set $set DB $db}",
    "MOVE $key $db",
    "{EXPIREAT $key $seconds|PEXPIREAT $key $millis|PERSIST $key|EXPIRE $key 0|PEXPIRE $key -1}",
    "{HSET|HSETNX|HMSET} $hash $member $value",
    "HDEL $hash $member {|$member}",
    "{HINCRBY|HINCRBYFLOAT} $hash $member $index",
    "{HEXPIREAT $hash $seconds|HPEXPIREAT $hash $millis|HPERSIST $hash|HEXPIRE $hash 0} FIELDS 1 $member",
    "{HGETDEL $hash|HGETEX $hash PERSIST|HGETEX $hash EXAT $seconds} FIELDS 1 $member",
    "HSETEX $hash {|EXAT $seconds} FIELDS 1 $member $value",
    "{LPUSH|RPUSH|LPUSHX|RPUSHX} $list $member",
    "{LPOP|RPOP} $list {|$count}",
    "{LSET $list $index|LREM $list $index|LINSERT $list BEFORE $member} $member",
    "LTRIM $list 0 $count",
    "{RPOPLPUSH $list $list|LMOVE $list $list LEFT RIGHT|LMPOP 2 $list $list LEFT}",
    "RPUSH $1 $member ; {BLPOP $1|BRPOP $1|BLMOVE $1 $list LEFT LEFT|BRPOPLPUSH $1 $list} 0",
    "SORT {$set|$list ALPHA} {|STORE $list}",
    "{SADD|SREM} $set $count",
    "SMOVE $set $set $count",
    "{SDIFFSTORE|SINTERSTORE|SUNIONSTORE} $set $set $set",
    "ZADD $zset {|NX|XX|GT CH|INCR} $score $member",
    "{ZINCRBY $zset $index|ZREM $zset} $member",
    "{ZPOPMIN|ZPOPMAX} $zset {|$count}",
    "ZMPOP 2 $zset $zset MIN",
    "ZADD $1 1 $member ; {BZPOPMIN|BZPOPMAX} $1 0",
    "{ZREMRANGEBYRANK $zset 0 0|ZREMRANGEBYSCORE $zset 2 $score|ZREMRANGEBYLEX $lex [c +}",
    "{ZDIFFSTORE|ZINTERSTORE|ZUNIONSTORE} $zset 2 $zset $zset",
    "ZRANGESTORE $zset $zset 0 $index",
    "GEOSEARCHSTORE $geo $geo FROMLONLAT 13 38 BYRADIUS 300 km",
    "{GEORADIUS $geo 13 38|GEORADIUSBYMEMBER $geo a} 300 km {|STORE $geo|STOREDIST $zset}",
    "{PFADD $sketch $member|PFMERGE $sketch $sketch|PFCOUNT $sketch|STRLEN $sketch}",
    "{XTRIM $stream MAXLEN $count|XDEL $stream $count-1}",
    "XGROUP {CREATE $stream group 0 MKSTREAM|DESTROY $stream group}",
    "{XREADGROUP GROUP group me COUNT 1 STREAMS $stream >|XACK $stream group 1-1}",
    "{ARSET $array $count|ARINSERT $array|ARRING $array $count} $member",
    "{ARDEL $array|ARDELRANGE $array 0|ARSEEK $array} $count",
    "EVAL $set_script 1 $string $value",
    "EVAL $set_script 0 $value $string",
    "EVAL $failing_script 0 $string",
];

/// Commands that are neither cached nor writes.
pub const OTHERS: &[&str] = &[
    "{PING|PING $value|ECHO $value|DBSIZE|PUBLISH channel $value|SCRIPT EXISTS abc}",
    "{XREAD COUNT 2 STREAMS $stream 0|XPENDING $stream group|TOUCH $key $key}",
    "SORT_RO $set {BY nosort|GET string:*|BY string:* GET #}",
    "{EVAL|EVAL_RO} $get_script 1 $string",
    "SELECT {$db|$db|0|0|0|99|x}",
    "CLIENT {SETNAME $member|GETNAME}",
];

/// Commands that drop or hide everything that is cached.
pub const UPHEAVALS: &[&str] = &["{FLUSHDB|FLUSHALL|FLUSHDB ASYNC|SWAPDB 0 1}"];

const TYPES: [&str; 8] = ["string", "hash", "list", "set", "zset", "geo", "stream", "array"];

/// Keys that meet only their own commands. A HyperLogLog's bytes differ from server to server, and
/// so does a lexical range of members whose scores are not all equal.
const APART: [&str; 2] = ["sketch", "lex"];

/// The keys of each type end in one of these.
const SUFFIXES: [&[u8]; 3] = [b"1", b"\0\xff\r\n$1", b"2"];

/// All the forms of a template.
pub fn forms(template: &str) -> Vec<String> {
    let Some((before, rest)) = template.split_once('{') else { return vec![template.to_owned()] };
    let (choices, after) = rest.split_once('}').expect("a closing brace");
    choices.split('|').flat_map(|choice| forms(&format!("{before}{choice}{after}"))).collect()
}

/// The names of the commands in [`READS`], in lower case.
pub fn read_names() -> std::collections::BTreeSet<String> {
    let all = READS.iter().flat_map(|template| forms(template));
    all.filter_map(|form| Some(form.split(' ').next()?.to_lowercase())).collect()
}

pub fn show(args: &Args) -> String {
    args.iter().map(|arg| arg.escape_ascii().to_string()).collect::<Vec<_>>().join(" ")
}

pub struct Generator {
    pub rng: Rng,
    /// How many keys of each type to use, up to three.
    pub keys: usize,
    /// How often, in percent, a key is of a type that the command does not expect.
    pub wrong_types: u8,
    stream_ids: u64,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), keys: SUFFIXES.len(), wrong_types: 0, stream_ids: 0 }
    }

    pub fn percent(&mut self, chance: u8) -> bool {
        self.rng.u8(..100) < chance
    }

    fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.rng.usize(..items.len())].clone()
    }

    /// One form of one of the templates.
    pub fn any_of(&mut self, templates: &[&str]) -> Vec<Args> {
        let all = forms(self.pick(templates));
        let form = self.pick(&all);
        self.fill(&form)
    }

    /// The commands of a form. `$1` is the same key throughout.
    pub fn fill(&mut self, form: &str) -> Vec<Args> {
        let kind = match form.split(' ').next() {
            Some("RPUSH") => "list",
            Some("ZADD") => "zset",
            _ => "string",
        };
        let same = self.key(kind);
        let mut word = |word: &str| match word.strip_prefix('$') {
            Some("1") => same.clone(),
            Some(placeholder) => self.placeholder(placeholder),
            None => word.into(),
        };
        form.split(" ; ").map(|line| line.split_whitespace().map(&mut word).collect()).collect()
    }

    fn key(&mut self, kind: &str) -> Vec<u8> {
        let any = kind == "key" || (!APART.contains(&kind) && self.percent(self.wrong_types));
        let kind = if any { self.pick(&TYPES) } else { kind };
        [kind.as_bytes(), b":", self.pick(&SUFFIXES[..self.keys])].concat()
    }

    fn placeholder(&mut self, name: &str) -> Vec<u8> {
        let text = match name {
            "value" => {
                let values: [&[u8]; 7] =
                    [b"", b"7", b"-1.5", b"near", b"nearside", b"\0\xfe", b"\r\n+OK\r\n"];
                return self.pick(&values).to_vec();
            }
            "member" => self.pick(&["a", "b", "c", "d"]).to_owned(),
            "score" => self.pick(&["0", "1", "2.5", "-3", "0.1", "1e21", "inf", "-inf"]).to_owned(),
            "index" => self.rng.i8(-3..4).to_string(),
            "count" => self.rng.u8(1..7).to_string(),
            "count-1" => format!("{}-1", self.rng.u64(..=self.stream_ids)),
            "db" => self.rng.u8(..2).to_string(),
            "seconds" => (4_000_000_000 + self.rng.u64(..3)).to_string(),
            "millis" => (4_000_000_000_000 + self.rng.u64(..3000)).to_string(),
            "id" => {
                self.stream_ids += 1;
                format!("{}-1", self.stream_ids)
            }
            "get_script" => "return redis.call('GET', KEYS[1])".to_owned(),
            "set_script" => "return redis.call('SET', KEYS[1] or ARGV[2], ARGV[1])".to_owned(),
            "failing_script" => "redis.call('DEL', ARGV[1]) return redis.call('NOPE')".to_owned(),
            kind => {
                let known = kind == "key" || TYPES.contains(&kind) || APART.contains(&kind);
                assert!(known, "unknown placeholder ${kind}");
                return self.key(kind);
            }
        };
        text.into_bytes()
    }
}
