//! Lays the file, the variables and the flags over the defaults, in that order.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use super::mistake::{ConfigError, Mistake, Origin, Problem};
use super::schema::Setting;
use super::validate::{self, Finding};
use super::value::{Shape, Value};
use super::variables::{self, Meaning};
use super::{Config, suggest, text};

/// What beats the file, and stays the same for the life of the process.
#[derive(Clone, Default)]
pub(crate) struct Sources {
    flags: Vec<Flag>,
    variables: Vec<(String, String)>,
}

#[derive(Clone)]
pub(crate) struct Flag {
    pub name: &'static str,
    pub setting: &'static str,
    /// One for each time that the flag was given.
    pub values: Vec<String>,
}

/// The file as it was at one moment.
#[derive(Clone, PartialEq)]
pub(crate) struct SettingsFile {
    path: PathBuf,
    text: Result<String, String>,
}

/// Valid settings, and what about them deserves a warning.
pub(crate) struct Loaded {
    pub config: Config,
    pub warnings: Vec<String>,
}

#[derive(Default)]
struct Loader {
    config: Config,
    origins: HashMap<&'static str, Origin>,
    mistakes: Vec<Mistake>,
    warnings: Vec<String>,
}

impl SettingsFile {
    pub fn read(path: &Path) -> Self {
        Self { path: path.into(), text: text::read(path).map_err(|error| error.to_string()) }
    }

    pub(super) fn holding(path: &str, text: &str) -> Self {
        Self { path: path.into(), text: Ok(text.to_owned()) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn is_blank(&self) -> bool {
        self.text.as_ref().is_ok_and(|text| text.trim().is_empty())
    }

    pub(super) fn error(&self, message: &str) -> ConfigError {
        let origin = Some(Origin::File { path: self.path.clone(), line: None });
        ConfigError(vec![Mistake { origin, setting: None, message: message.to_owned() }])
    }
}

impl Sources {
    pub fn new(
        flags: Vec<Flag>,
        environment: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> Self {
        let lossy = |text: OsString| text.to_string_lossy().into_owned();
        let mut variables: Vec<_> = environment
            .into_iter()
            .map(|(name, value)| (lossy(name), lossy(value)))
            // Templates leave a variable empty where they mean it to be unset.
            .filter(|(name, value)| name.starts_with(variables::PREFIX) && !value.trim().is_empty())
            .collect();
        variables.sort();
        Self { flags, variables }
    }

    pub fn load(&self, file: Option<&SettingsFile>) -> Result<Loaded, ConfigError> {
        self.layer(file).finish(validate::conflicts)
    }

    /// Also makes sure that the files which the settings name can be read.
    pub fn load_to_start(&self, file: Option<&SettingsFile>) -> Result<Loaded, ConfigError> {
        self.layer(file)
            .finish(|config| [validate::conflicts(config), validate::files(config)].concat())
    }

    /// Whatever can be read, mistakes aside. Not fit to run with.
    pub fn best_effort(&self, file: Option<&SettingsFile>) -> Config {
        self.layer(file).config
    }

    fn layer(&self, file: Option<&SettingsFile>) -> Loader {
        let mut loader = Loader::default();
        if let Some(file) = file {
            loader.file(file);
        }
        for (name, value) in &self.variables {
            loader.variable(name, value);
        }
        for flag in &self.flags {
            loader.flag(flag);
        }
        loader.drop_beaten_credentials();
        loader
    }
}

impl FromStr for Config {
    type Err = ConfigError;

    /// Reads a TOML document. The environment plays no part.
    fn from_str(toml: &str) -> Result<Self, ConfigError> {
        let file = SettingsFile::holding("settings", toml.trim_start_matches('\u{FEFF}'));
        Ok(Sources::default().load(Some(&file))?.config)
    }
}

impl Loader {
    fn file(&mut self, file: &SettingsFile) {
        let origin = Origin::File { path: file.path.clone(), line: None };
        let text = match &file.text {
            Ok(text) => text.replace("\r\n", "\n").replace('\r', "\n"),
            // A URL given for the file's name may hold a password.
            Err(_) if file.path.to_string_lossy().contains("://") => {
                let origin = Origin::Flag("--config");
                return self.mistake(
                    &origin,
                    None,
                    "takes a file; a URL goes to --upstream".into(),
                );
            }
            Err(why) => {
                return self.mistake(&origin, None, format!("cannot be read: {why}").into());
            }
        };
        let (fields, syntax_error) = Value::document(&text);
        for (key, value) in &fields {
            self.top_level(key, value, &origin.at(value.line));
        }
        if let Some(problem) = syntax_error {
            // Other mistakes may be artefacts of the broken syntax, and pieces of a password.
            self.mistakes.clear();
            let line = problem.line.and_then(|line| text.lines().nth(line - 1));
            self.mistake(&origin, line.and_then(known_key), with_hint(problem, line));
        }
    }

    fn top_level(&mut self, key: &str, value: &Value, origin: &Origin) {
        let is_section = Config::settings().any(|setting| setting.section() == key);
        match &value.shape {
            _ if find(key).is_some() => self.key("", key, value, origin),
            Shape::Table(fields) if is_section => {
                for (inner, value) in fields {
                    self.key(key, inner, value, &origin.at(value.line));
                }
            }
            _ if key == "upstream" => {
                self.mistake(
                    origin,
                    Some(key),
                    "is a section; did you mean url under [upstream]?".into(),
                );
            }
            _ if is_section => {
                self.mistake(origin, Some(key), format!("is a section; write [{key}]").into())
            }
            Shape::Table(_) => self.mistake(origin, Some(key), suggest::section(key).into()),
            Shape::List(items)
                if matches!(items[..], [Value { shape: Shape::Table(_), .. }, ..]) =>
            {
                self.mistake(origin, Some(key), suggest::section(key).into());
            }
            _ => self.key("", key, value, origin),
        }
    }

    fn key(&mut self, section: &str, key: &str, value: &Value, origin: &Origin) {
        let name = if section.is_empty() { key.to_owned() } else { format!("{section}.{key}") };
        match find(&name) {
            Some(setting) => self.set(setting, value, origin),
            None => self.mistake(origin, Some(&name), suggest::key(section, key).into()),
        }
    }

    fn variable(&mut self, name: &str, value: &str) {
        let origin = Origin::Variable(name.to_owned());
        match variables::meaning(name, value) {
            // A Secret made with `echo` ends in a newline, and an env file from Windows in a CR.
            Meaning::Setting(setting) => {
                self.set(setting, &Value::text(value.trim_end_matches(['\r', '\n'])), &origin)
            }
            Meaning::Mistaken(remedy) => {
                self.mistake(&origin, None, format!("unknown setting; {remedy}").into())
            }
            Meaning::Unknown => {
                self.warnings.push(format!("{name} is not a setting, and is ignored"))
            }
            Meaning::Nothing => {}
        }
    }

    fn flag(&mut self, flag: &Flag) {
        let value = match &flag.values[..] {
            [] => return,
            [value] => Value::text(value),
            values => Value::list(values.iter().map(Value::text).collect()),
        };
        self.key("", flag.setting, &value, &Origin::Flag(flag.name));
    }

    fn set(&mut self, setting: &'static Setting, value: &Value, origin: &Origin) {
        let before = self.config.clone();
        let earlier = self.origins.insert(setting.name, origin.clone());
        let problem = match ((setting.set)(&mut self.config, value), earlier) {
            (Err(problem), _) => problem,
            (Ok(()), Some(earlier))
                if earlier.rank() == origin.rank() && !(setting.same)(&before, &self.config) =>
            {
                match earlier {
                    Origin::Variable(other) => {
                        format!("{other} gives another value; unset one of them").into()
                    }
                    _ => "is given twice".into(),
                }
            }
            _ => return,
        };
        self.mistake(origin, Some(setting.name), problem);
    }

    /// A password has several settings. One from a flag or a variable beats all from below it.
    fn drop_beaten_credentials(&mut self) {
        let rank = |name: &str| self.origins.get(&*format!("upstream.{name}")).map(Origin::rank);
        let upstream = &mut self.config.upstream;
        let in_url = upstream.url.password.as_ref().and(rank("url"));
        let given = upstream.password.as_ref().and(rank("password"));
        if upstream.url.username.is_some() && rank("url") > rank("username") {
            upstream.username = None;
        }
        if in_url > given {
            upstream.password = None;
        }
        if in_url.max(given) > rank("password_file") {
            upstream.password_file = None;
        }
        if upstream.sentinel_password.as_ref().and(rank("sentinel_password"))
            > rank("sentinel_password_file")
        {
            upstream.sentinel_password_file = None;
        }
    }

    fn mistake(&mut self, origin: &Origin, setting: Option<&str>, problem: Problem) {
        self.mistakes.push(Mistake {
            origin: Some(origin.at(problem.line)),
            setting: setting.map(|name| name.escape_debug().to_string()),
            message: problem.message,
        });
    }

    fn finish(mut self, judge: impl Fn(&Config) -> Vec<Finding>) -> Result<Loaded, ConfigError> {
        // A setting that could not be read has kept its default, which would raise false conflicts.
        if self.mistakes.is_empty() {
            let findings = judge(&self.config).into_iter();
            self.mistakes.extend(findings.map(|found| Mistake {
                origin: self.origins.get(found.setting).cloned(),
                ..found.into()
            }));
        }
        if !self.mistakes.is_empty() {
            return Err(ConfigError(self.mistakes));
        }
        self.warnings.extend(validate::warnings(&self.config));
        Ok(Loaded { config: self.config, warnings: self.warnings })
    }
}

fn find(name: &str) -> Option<&'static Setting> {
    Config::settings().find(|setting| setting.name == name)
}

/// The key of a line that does not parse. Only a known one, as other text may be a password.
fn known_key(line: &str) -> Option<&'static str> {
    let word = line.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next()?;
    Config::settings().map(Setting::key).chain(["match", "cache"]).find(|&key| key == word)
}

/// Replaces the parser's message where the cause is a common one.
fn with_hint(mut problem: Problem, line: Option<&str>) -> Problem {
    let value = line.and_then(|line| line.split_once('=')).map_or("", |(_, value)| value.trim());
    if line.is_some_and(|line| line.starts_with("```")) {
        problem.message = "this is a Markdown code fence; delete the line".to_owned();
    } else if value.starts_with(['“', '”', '‘', '’', '„']) {
        problem.message = "the quotation marks are curly; use straight ones".to_owned();
    } else if line
        .is_some_and(|line| line.split('#').next().is_some_and(|code| code.contains('\u{A0}')))
    {
        problem.message = "the line holds a no-break space; use an ordinary one".to_owned();
    } else if value.starts_with(|c: char| !"\"'[{".contains(c))
        && !problem.message.contains("duplicate")
    {
        problem.message =
            "put the value in quotes, unless it is a plain number, true or false".to_owned();
    }
    problem
}
