//! The cores, the scheduler and what `/proc` says of this machine.

use std::ffi::OsStr;
use std::fs;
use std::process::Command;

use crate::Result;
use crate::lab::Lab;
use crate::report::Table;

/// CPU lists, as `taskset` takes them.
pub struct Cores {
    /// For the harness, and whatever else is not being measured.
    pub load: String,
    pub measured: String,
    pub both: String,
}

impl Cores {
    pub fn find() -> Result<Self> {
        let status = fs::read_to_string("/proc/self/status")
            .map_err(|error| format!("the benchmark needs Linux's /proc: {error}"))?;
        let allowed: Vec<_> = field(&status, "Cpus_allowed_list")?.split([',', '-']).collect();
        let [load, .., measured] = allowed[..] else {
            return Err("the benchmark needs two cores".into());
        };
        Ok(Self {
            load: load.into(),
            measured: measured.into(),
            both: format!("{load},{measured}"),
        })
    }
}

pub fn pin_this_thread(core: &str) -> Result<()> {
    output("taskset", &["-pc", core, &this_thread()?]).map(drop)
}

/// Lets this thread run ahead of the load on its core. It takes root or an `rtprio` limit.
pub fn prioritise_this_thread() -> Result<()> {
    output("chrt", &["--fifo", "-p", "1", &this_thread()?]).map(drop)
}

fn this_thread() -> Result<String> {
    let path = fs::read_link("/proc/thread-self")?;
    Ok(path.file_name().ok_or("no thread id")?.to_string_lossy().into())
}

/// The value on the line `name: value`, as in `/proc` and in the reply to INFO.
pub fn field<'a>(text: &'a str, name: &str) -> Result<&'a str> {
    text.lines()
        .filter_map(|line| line.split_once(':'))
        .find_map(|(key, value)| (key.trim() == name).then(|| value.trim()))
        .ok_or_else(|| format!("no field {name}").into())
}

/// Runs a program to its end, and returns all that it printed.
pub fn output(program: impl AsRef<OsStr>, arguments: &[&str]) -> Result<String> {
    let name = program.as_ref().display();
    let done = Command::new(&program)
        .args(arguments)
        .output()
        .map_err(|error| format!("cannot run {name}: {error}"))?;
    let text = String::from_utf8_lossy(&[done.stdout, done.stderr].concat()).into_owned();
    if done.status.success() { Ok(text) } else { Err(format!("{name} failed: {text}").into()) }
}

pub fn describe(lab: &Lab) -> Result<Table> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?;
    let cores = cpus.lines().filter(|line| line.starts_with("processor")).count();
    let model = field(&cpus, "model name").unwrap_or(std::env::consts::ARCH);
    let guest = if cpus.contains(" hypervisor") { ", in a virtual machine" } else { "" };
    let kernel = version(&fs::read_to_string("/proc/sys/kernel/osrelease")?);
    let load = fs::read_to_string("/proc/loadavg")?;
    let options = &lab.options;
    let programs = [
        ("Nearside", &options.proxy),
        ("Redis", &options.redis_server),
        ("twemproxy", &options.twemproxy),
        ("Envoy", &options.envoy),
    ];
    let versions = programs.map(|(name, program)| match output(program, &["--version"]) {
        Ok(text) => format!("{name} {}", version(&text)),
        Err(_) => format!("no {name}"),
    });
    let mut table = Table::new("machine", &["Part", "Measured with"]);
    table.row(["Processor".into(), format!("{model}, {cores} cores{guest}")]);
    table.row(["Kernel".into(), format!("Linux {kernel}")]);
    table.row(["Programs".into(), versions.join(", ")]);
    table.row(["Load average at the start".into(), load.split(' ').take(1).collect()]);
    Ok(table)
}

/// The first thing in `text` that looks like `1.2.3`.
fn version(text: &str) -> String {
    text.split(|c: char| !c.is_ascii_digit() && c != '.')
        .find(|word| word.split('.').filter(|part| !part.is_empty()).count() == 3)
        .unwrap_or("of unknown version")
        .into()
}
