//! Shell completions and man pages, made from a program's own commands so that they cannot drift.

use std::{
    fs,
    io::{self, ErrorKind, Write},
    path::PathBuf,
};

use anyhow::{Context, Result};
use clap::{CommandFactory, Subcommand};
use clap_complete::Shell;

#[derive(Subcommand)]
pub enum Command {
    /// Print the script that completes these commands in a shell
    Completions {
        /// The shell that will load the script
        shell: Shell,
    },
    /// Write a man page for each command
    Man {
        /// Where to write them, such as ~/.local/share/man/man1
        folder: PathBuf,
    },
}

impl Command {
    pub fn run<Program: CommandFactory>(self) -> Result<()> {
        let mut program = Program::command();
        match self {
            Self::Completions { shell } => {
                // `generate` panics if it cannot write, as when `head` closes the pipe.
                let (name, mut script) = (program.get_name().to_owned(), Vec::new());
                clap_complete::generate(shell, &mut program, &name, &mut script);
                // For bash, clap_complete spells a name with a hyphen in two ways that must match.
                let script = String::from_utf8(script)?
                    .replace(&name.replace('-', "__subcmd__"), &name.replace('-', "__"));
                match io::stdout().write_all(script.as_bytes()) {
                    Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
                    written => written.context("cannot print the script"),
                }
            }
            Self::Man { folder } => fs::create_dir_all(&folder)
                .and_then(|()| clap_mangen::generate_to(program, &folder))
                .with_context(|| format!("cannot write man pages in {}", folder.display())),
        }
    }
}
