//! Which settings a running proxy can take up.

use super::{Config, ConfigError, LogSettings, SettingsFile, Sources, validate};

pub(crate) struct Reloaded {
    pub config: Config,
    pub changed: Vec<&'static str>,
    /// These have kept their old values.
    pub need_restart: Vec<&'static str>,
    /// Only those that the old settings did not deserve.
    pub warnings: Vec<String>,
}

impl Sources {
    pub fn reload(
        &self,
        running: &Config,
        file: Option<&SettingsFile>,
    ) -> Result<Reloaded, ConfigError> {
        let reloaded = running.reloaded(&self.load(file)?.config)?;
        match file {
            // What a failed write leaves behind must not end shadow mode or drop the rules.
            Some(file) if file.is_blank() && !reloaded.changed.is_empty() => {
                Err(file.error("is empty; to go back to the defaults, leave a comment in it"))
            }
            _ => Ok(reloaded),
        }
    }
}

impl Config {
    /// These settings, with those of `wanted` that need no restart.
    fn reloaded(&self, wanted: &Self) -> Result<Reloaded, ConfigError> {
        let config = Self {
            cache: wanted.cache.clone(),
            rules: wanted.rules.clone(),
            limits: wanted.limits.clone(),
            shutdown: wanted.shutdown.clone(),
            status: wanted.status.clone(),
            log: LogSettings { level: wanted.log.level, ..self.log },
            ..self.clone()
        };
        // Two valid sets of settings can make an invalid mixture.
        let mut conflicts = validate::conflicts(&config);
        if conflicts.is_empty() {
            let (changed, need_restart) = (config.differences(self), config.differences(wanted));
            let (given, mut warnings) = (validate::warnings(self), validate::warnings(&config));
            warnings.retain(|warning| !given.contains(warning));
            return Ok(Reloaded { config, changed, need_restart, warnings });
        }
        for conflict in &mut conflicts {
            conflict.message.push_str(" (its new value needs a restart)");
        }
        Err(ConfigError(conflicts.into_iter().map(Into::into).collect()))
    }

    pub(super) fn differences(&self, other: &Self) -> Vec<&'static str> {
        Self::settings()
            .filter(|setting| !(setting.same)(self, other))
            .map(|setting| setting.name)
            .collect()
    }
}
