//! The system calls that would reach past the namespaces.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use nix::libc;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen::Dword, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule,
};

/// It has one number on every architecture.
const FCHMODAT2: i64 = 452;
/// On x86-64, each call has a second number with this bit.
const X32: i64 = 0x4000_0000;
/// A filter cannot read their arguments, and programs do without them on older kernels.
const NEWER: [i64; 2] = [libc::SYS_io_uring_setup, libc::SYS_openat2];

/// For bubblewrap.
pub fn filter(has_network: bool) -> Result<Vec<u8>> {
    // The kernel's keyrings are the whole account's, and hold Kerberos tickets.
    let keyrings = [libc::SYS_add_key, libc::SYS_keyctl, libc::SYS_request_key];
    let mut refused: Vec<_> =
        keyrings.into_iter().chain(NEWER).map(|call| (call, Vec::new())).collect();

    // Another user who ran a set-user-ID file from the folder would have the whole account.
    let set_uid = |mode| masked(mode, libc::S_ISUID, libc::S_ISUID);
    let mut with_mode = vec![
        (libc::SYS_fchmod, 1),
        (libc::SYS_fchmodat, 2),
        (FCHMODAT2, 2),
        (libc::SYS_mknodat, 2),
        (libc::SYS_openat, 3),
    ];
    with_mode.extend_from_slice(OLDER_WITH_MODE);
    for (call, mode) in with_mode {
        refused.push((call, vec![SeccompRule::new(vec![set_uid(mode)?])?]));
    }

    // With the host's network come its abstract sockets, such as D-Bus's, which no mount can hide.
    if has_network {
        let unix = |kind: i32| -> Result<_> {
            let family = masked(0, u32::MAX, libc::AF_UNIX.cast_unsigned())?;
            Ok(SeccompRule::new(vec![family, masked(1, 0xf, kind.cast_unsigned())?])?)
        };
        // Linux takes a raw one for a datagram one. The broker's is of the fourth kind.
        let datagrams = [unix(libc::SOCK_DGRAM)?, unix(libc::SOCK_RAW)?];
        refused.push((libc::SYS_socket, [&datagrams[..], &[unix(libc::SOCK_STREAM)?]].concat()));
        refused.push((libc::SYS_socketpair, datagrams.into()));
    } else {
        // Some other families, such as a virtual machine's to its host, ignore the namespace.
        let families = [libc::AF_UNIX, libc::AF_INET, libc::AF_INET6, libc::AF_NETLINK];
        let is_not = |family: i32| {
            SeccompCondition::new(0, Dword, SeccompCmpOp::Ne, family.cast_unsigned().into())
        };
        let is_other = families.into_iter().map(is_not).collect::<Result<_, _>>()?;
        refused.push((libc::SYS_socket, vec![SeccompRule::new(is_other)?]));
    }
    let program = compile(refused, libc::EPERM)?;
    Ok(program
        .iter()
        .flat_map(|it| [&it.code.to_ne_bytes()[..], &[it.jt, it.jf], &it.k.to_ne_bytes()].concat())
        .collect())
}

/// They are refused already. This gives the error that makes programs try the older way.
pub fn hide_newer_calls() -> Result<()> {
    let program = compile(NEWER.map(|call| (call, Vec::new())).into(), libc::ENOSYS)?;
    seccompiler::apply_filter(&program).context("cannot filter system calls")
}

#[cfg(target_arch = "x86_64")]
const OLDER_WITH_MODE: &[(i64, u8)] =
    &[(libc::SYS_chmod, 1), (libc::SYS_creat, 1), (libc::SYS_mknod, 1), (libc::SYS_open, 2)];
#[cfg(not(target_arch = "x86_64"))]
const OLDER_WITH_MODE: &[(i64, u8)] = &[];

/// A call of another architecture, such as a 32-bit program's, ends its process.
fn compile(refused: Vec<(i64, Vec<SeccompRule>)>, error: i32) -> Result<BpfProgram> {
    let twice =
        refused.into_iter().flat_map(|(call, rules)| [(call | X32, Vec::new()), (call, rules)]);
    let (rules, action) =
        (twice.collect::<BTreeMap<_, _>>(), SeccompAction::Errno(error.cast_unsigned()));
    Ok(SeccompFilter::new(rules, SeccompAction::Allow, action, std::env::consts::ARCH.try_into()?)?
        .try_into()?)
}

fn masked(argument: u8, mask: u32, value: u32) -> Result<SeccompCondition> {
    Ok(SeccompCondition::new(argument, Dword, SeccompCmpOp::MaskedEq(mask.into()), value.into())?)
}
