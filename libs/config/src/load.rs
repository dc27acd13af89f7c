use std::{
    cell::RefCell,
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow, bail};
use serde::de::DeserializeOwned;
use toml::{Table, Value};

use crate::files;

const PREFIX: &str = "GATEPASS_";

thread_local! {
    /// The folder of the file being read. Serde has no other way to pass it to a nested value.
    static FOLDER: RefCell<PathBuf> = RefCell::default();
}

/// Resolves a path that the config file names.
pub(crate) fn resolve(path: impl AsRef<Path>) -> PathBuf {
    FOLDER.with_borrow(|folder| folder.join(path))
}

/// Reads a config file. `GATEPASS_EDGE__LISTEN` in `environment` overrides `edge.listen`.
///
/// No error quotes a line of the file, which may hold a password.
pub fn load<T: DeserializeOwned>(
    path: &Path,
    environment: impl IntoIterator<Item = (String, String)>,
) -> Result<T> {
    let text = files::read_text(path)?;
    let mut table: Table = text.parse().map_err(|error: toml::de::Error| {
        let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start)];
        let line = before.split(|&byte| byte == b'\n').count();
        anyhow!("{}, line {line}: {}", path.display(), error.message())
    })?;

    let mut overrides: Vec<_> = environment.into_iter().filter_map(Override::new).collect();
    for each in &overrides {
        each.apply(&mut table, each.text.parse().unwrap_or_else(|_| each.text.as_str().into()))?;
    }

    FOLDER.set(std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default());
    loop {
        let error = match serde_path_to_error::deserialize(table.clone()) {
            Ok(config) => return Ok(config),
            Err(error) => error,
        };
        let key = error.path().to_string();
        let culprit = overrides
            .iter_mut()
            .find(|each| each.key == key || each.key.starts_with(&format!("{key}.")));
        let source = match culprit {
            // `12345` reads as a number, though a password or a name was meant.
            Some(each) if each.key == key && !each.as_text => {
                each.as_text = true;
                each.apply(&mut table, each.text.as_str().into())?;
                continue;
            }
            Some(each) if each.key == key || error.inner().message().starts_with("unknown") => {
                each.variable.clone()
            }
            _ => path.display().to_string(),
        };
        bail!("{source}: {}", explain(&key, error.inner().message()));
    }
}

struct Override {
    variable: String,
    /// The key is written with dots, such as `edge.listen`.
    key: String,
    text: String,
    as_text: bool,
}

impl Override {
    /// A variable with no `__` is not ours: Kubernetes sets `GATEPASS_PORT` for a service of that name.
    fn new((variable, text): (String, String)) -> Option<Self> {
        let key = variable.strip_prefix(PREFIX).filter(|key| key.contains("__"))?;
        Some(Self { key: key.to_lowercase().replace("__", "."), variable, text, as_text: false })
    }

    fn apply(&self, mut table: &mut Table, value: Value) -> Result<()> {
        let (sections, name) = self.key.rsplit_once('.').unwrap_or_default();
        for section in sections.split('.') {
            let inner = table.entry(section).or_insert_with(|| Table::new().into()).as_table_mut();
            table =
                inner.ok_or_else(|| anyhow!("{}: `{section}` is not a section", self.variable))?;
        }
        table.insert(name.to_owned(), value);
        Ok(())
    }
}

fn explain(key: &str, message: &str) -> String {
    if message.starts_with("unknown field") {
        let mut names = message.split('`').skip(1).step_by(2);
        let unknown = names.next().unwrap_or_default();
        let nearest = names.max_by(|a, b| {
            strsim::jaro_winkler(a, unknown).total_cmp(&strsim::jaro_winkler(b, unknown))
        });
        return format!(
            "unknown key `{key}`; the nearest valid one is `{}`",
            nearest.unwrap_or_default()
        );
    }
    // Serde quotes a value of the wrong type.
    match message.rsplit_once(", expected ").filter(|_| message.starts_with("invalid ")) {
        Some((_, expected)) => format!("`{key}` must be {expected}"),
        None if key == "." => message.to_owned(),
        None => format!("`{key}`: {message}"),
    }
}

#[cfg(test)]
mod tests {
    use secrecy::ExposeSecret;
    use serde::Deserialize;

    use super::*;
    use crate::{ConfigPath, Secret};

    #[derive(Debug, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct File {
        mail: Mail,
    }

    #[derive(Debug, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Mail {
        port: Option<u16>,
        password: Option<Secret>,
        folder: Option<ConfigPath>,
    }

    fn read(text: &str, environment: &[(&str, &str)]) -> Result<Mail, String> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("a.toml"), text).unwrap();
        let environment =
            environment.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned()));
        let file = load::<File>(&folder.path().join("a.toml"), environment);
        file.map(|file| file.mail)
            .map_err(|error| error.to_string().replace(folder.path().to_str().unwrap(), ""))
    }

    #[test]
    fn an_unknown_key_names_its_source_and_the_nearest_valid_key() {
        let expected = "unknown key `mail.pasword`; the nearest valid one is `password`";
        assert_eq!(read("[mail]\npasword = 'x'", &[]).unwrap_err(), format!("/a.toml: {expected}"));
        let overridden = read("[mail]", &[("GATEPASS_MAIL__PASWORD", "x")]);
        assert_eq!(overridden.unwrap_err(), format!("GATEPASS_MAIL__PASWORD: {expected}"));
    }

    #[test]
    fn the_environment_overrides_the_file_with_the_type_that_each_key_needs() {
        let environment = [
            ("GATEPASS_MAIL__PORT", "587"),
            ("GATEPASS_MAIL__PASSWORD", "1_000"),
            ("GATEPASS_PORT", "x"),
        ];
        let mail = read("[mail]\nport = 25", &environment).unwrap();
        assert_eq!(mail.port, Some(587));
        assert_eq!(mail.password.unwrap().read().unwrap().expose_secret(), "1_000");
    }

    #[test]
    fn paths_and_secret_files_are_found_beside_the_config() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.toml");
        std::fs::write(&path, "\u{feff}[mail]\r\nfolder = 'out'\r\npassword = { file = 'secret' }")
            .unwrap();
        std::fs::write(folder.path().join("secret"), "\u{feff}from a file \r\n").unwrap();
        let mail = load::<File>(&path, []).unwrap().mail;
        assert_eq!(mail.password.unwrap().read().unwrap().expose_secret(), "from a file ");
        assert_eq!(*mail.folder.unwrap(), folder.path().join("out"));
    }

    #[test]
    fn an_error_never_quotes_a_value() {
        let syntax = read("[mail]\npassword = \"hunter2", &[]).unwrap_err();
        assert!(syntax.starts_with("/a.toml, line 2: ") && !syntax.contains("hunter2"), "{syntax}");
        assert_eq!(
            read("[mail]\nport = 'hunter2'", &[]).unwrap_err(),
            "/a.toml: `mail.port` must be u16"
        );
    }
}
