//! Which setting, if any, an environment variable gives.

use super::schema::Setting;
use super::{Config, suggest};

pub(super) const PREFIX: &str = "NEARSIDE_";
/// Names the file, and is read with the flags.
const CONFIG: &str = "NEARSIDE_CONFIG";
/// Named after the flags.
const SHORT_FORMS: [(&str, &str); 2] =
    [("NEARSIDE_UPSTREAM", "upstream.url"), ("NEARSIDE_MAX_MEMORY", "cache.max_memory")];

pub(super) enum Meaning {
    Setting(&'static Setting),
    /// Not a setting, and nothing to remark on.
    Nothing,
    /// Plainly meant as a setting. Holds the remedy.
    Mistaken(String),
    Unknown,
}

pub(super) fn meaning(name: &str, value: &str) -> Meaning {
    let short = SHORT_FORMS.iter().find(|(short, _)| *short == name).map(|(_, setting)| *setting);
    if let Some(setting) =
        Config::settings().find(|s| Some(s.name) == short || s.variable() == name)
    {
        return Meaning::Setting(setting);
    }
    if name == CONFIG || is_service_link(name, value) {
        return Meaning::Nothing;
    }
    remedy(&name.to_ascii_uppercase()).map_or(Meaning::Unknown, Meaning::Mistaken)
}

/// What Kubernetes injects for a Service named `nearside` or `nearside-anything`.
fn is_service_link(name: &str, value: &str) -> bool {
    let numbered_port = |rest: &str| rest.starts_with(|c: char| c.is_ascii_digit());
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || name.split("_PORT_").skip(1).any(numbered_port)
        || name.ends_with("_PORT") && value.contains("://")
}

fn remedy(name: &str) -> Option<String> {
    let others = SHORT_FORMS.iter().map(|(short, _)| *short).chain([CONFIG]).map(str::to_owned);
    let (distance, nearest) = Config::settings()
        .map(Setting::variable)
        .chain(others)
        .map(|valid| (strsim::damerau_levenshtein(name, &valid), valid))
        .min()?;
    if distance <= 2 {
        return Some(format!("did you mean {nearest}?"));
    }
    let rest = name.strip_prefix(PREFIX)?.to_ascii_lowercase();
    let meant = match rest.split_once('_') {
        Some((section, key)) if Config::settings().any(|setting| setting.section() == section) => {
            suggest::nearest_setting(section, key).map_or(nearest, Setting::variable)
        }
        _ => Config::settings().find(|setting| setting.key() == rest)?.variable(),
    };
    Some(format!("did you mean {meant}?"))
}
