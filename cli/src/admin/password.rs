use std::{
    io::{IsTerminal, Read},
    path::PathBuf,
};

use anyhow::{Result, ensure};
use clap::Args;
use gatepass_config::Secret;
use gatepass_secrets::password::MAX_BYTES;
use secrecy::{ExposeSecret, SecretString};

/// A password is never an argument, where other users could see it.
#[derive(Args)]
pub struct PasswordSource {
    /// Read the password from this file, not from the terminal or standard input
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl PasswordSource {
    pub fn read(self) -> Result<SecretString> {
        if let Some(file) = self.password_file {
            return Secret::File { file: std::path::absolute(file)?.into() }.read();
        }
        if std::io::stdin().is_terminal() {
            let password = SecretString::from(rpassword::prompt_password("Password: ")?);
            let again = SecretString::from(rpassword::prompt_password("Once more: ")?);
            ensure!(password.expose_secret() == again.expose_secret(), "the two passwords differ");
            return Ok(password);
        }
        let mut piped = Vec::new();
        std::io::stdin().take(8 * MAX_BYTES as u64).read_to_end(&mut piped)?;
        Ok(gatepass_pkix::decode_text(&piped).trim_end_matches(['\r', '\n']).into())
    }
}
