//! The socket between a sandbox and its broker.
//!
//! A call is one message with four files: the request, and the three streams that Slurm's command gets.

use std::{
    fs::File,
    io::{self, IoSlice, IoSliceMut, Read},
    mem::MaybeUninit,
    os::fd::{AsFd, OwnedFd},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use gatepass_slurm::{MAX_REQUEST_BYTES, MAX_SCRIPT_BYTES, submission::Environment};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags, SocketType,
};
use serde::{Deserialize, Serialize};

use crate::sandbox::{BROKER, Inherited, Script, memory_file};

/// The script is in base64.
const MAX_BYTES: usize = MAX_REQUEST_BYTES + MAX_SCRIPT_BYTES.div_ceil(3) * 4;
const MAX_REPLY_BYTES: usize = 16 << 10;
const TOO_LARGE: &str =
    "with this access, a script can have at most 1 MiB, and a command with its environment 512 KiB";

#[derive(Serialize, Deserialize)]
pub struct Request {
    pub command: String,
    pub words: Vec<String>,
    pub environment: Environment,
    pub directory: PathBuf,
    pub inherited: Inherited,
    /// For `sbatch`. The client has read it, so that the broker opens no file that the client names.
    pub script: Script,
}

/// Slurm's exit code, or why its command did not run.
pub type Reply = Result<u8, String>;

pub struct Channel(OwnedFd);
pub struct Listener(OwnedFd);

pub fn listen(path: &Path) -> Result<Listener> {
    let socket = socket()?;
    net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    net::listen(&socket, 128)?;
    Ok(Listener(socket))
}

pub fn connect() -> Result<Channel> {
    let socket = socket()?;
    net::connect(&socket, &SocketAddrUnix::new(BROKER)?)
        .context("cannot reach the sandbox's broker")?;
    Ok(Channel(socket))
}

impl Listener {
    /// Returns `None` once it has been closed and no caller is waiting.
    pub fn accept(&self) -> Option<Channel> {
        rustix::io::retry_on_intr(|| net::accept_with(&self.0, SocketFlags::CLOEXEC))
            .ok()
            .map(Channel)
    }

    pub fn close(&self) {
        net::shutdown(&self.0, net::Shutdown::Both).ok();
    }
}

impl Channel {
    pub fn call(&self, request: &Request, [input, output, error]: &[OwnedFd; 3]) -> Result<Reply> {
        let request = memory_file(&serde_json::to_vec(request)?)?;
        let files = [request.as_fd(), input.as_fd(), output.as_fd(), error.as_fd()];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(4))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&files));
        net::sendmsg(&self.0, &[IoSlice::new(b"1")], &mut control, SendFlags::NOSIGNAL)?;
        let mut reply = vec![0; MAX_REPLY_BYTES];
        let (length, _) = net::recv(&self.0, &mut reply[..], RecvFlags::empty())?;
        serde_json::from_slice(&reply[..length]).context("the sandbox's broker gave no answer")
    }

    pub fn receive(&self) -> Result<(Request, [OwnedFd; 3])> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(4))];
        let (mut control, mut byte) = (RecvAncillaryBuffer::new(&mut space), [0]);
        net::recvmsg(
            &self.0,
            &mut [IoSliceMut::new(&mut byte)],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        )?;
        let files = control.drain().find_map(|it| {
            if let RecvAncillaryMessage::ScmRights(files) = it {
                Some(files.collect::<Vec<_>>())
            } else {
                None
            }
        });
        let files = files.and_then(|files| <[OwnedFd; 4]>::try_from(files).ok());
        let [request, streams @ ..] = files.context("this is not a call")?;
        // A pipe would keep the broker waiting.
        let request = File::from(request);
        ensure!(request.metadata()?.is_file(), "this is not a call");
        let text = io::read_to_string(request.take(MAX_BYTES as u64 + 1))?;
        ensure!(text.len() <= MAX_BYTES, TOO_LARGE);
        let request: Request = serde_json::from_str(&text).ok().context("this is not a call")?;
        ensure!(
            text.len() <= MAX_REQUEST_BYTES + request.script.0.len().div_ceil(3) * 4,
            TOO_LARGE
        );
        Ok((request, streams))
    }

    /// A caller that has left is no fault.
    pub fn reply(&self, reply: Reply) {
        let reply = reply.map_err(|why| why.chars().take(MAX_REPLY_BYTES / 8).collect::<String>());
        if let Ok(bytes) = serde_json::to_vec(&reply) {
            net::send(&self.0, &bytes, SendFlags::NOSIGNAL | SendFlags::DONTWAIT).ok();
        }
    }

    /// It also returns after [`Self::stop_waiting`].
    pub fn wait_for_caller_to_leave(&self) {
        rustix::io::retry_on_intr(|| net::recv(&self.0, &mut [0], RecvFlags::empty())).ok();
    }

    pub fn stop_waiting(&self) {
        net::shutdown(&self.0, net::Shutdown::Read).ok();
    }
}

fn socket() -> Result<OwnedFd> {
    Ok(net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?)
}
