//! `C_Sign` by itself.
//!
//! A key with `CKA_ALWAYS_AUTHENTICATE` needs a login between `C_SignInit` and `C_Sign`, and
//! cryptoki 0.12 makes those two calls only together. Its signing in several parts is no way round,
//! since `CKM_ECDSA` takes a single part. This crate can go once cryptoki has the call.

use std::{path::Path, ptr};

use anyhow::{Context, Result, ensure};
use cryptoki::{context::Function, error::Rv, session::Session};
use cryptoki_sys::{CK_C_Sign, CK_FUNCTION_LIST, CK_ULONG};

/// The length of an RSA signature of 8192 bits, which is the longest that Gatepass takes.
const MAX_SIGNATURE: usize = 1024;

/// A token maker's library, which cryptoki has loaded too. The two share its sessions.
pub struct Library {
    sign: CK_C_Sign,
    /// This keeps `sign` in memory.
    _loaded: cryptoki_sys::Pkcs11,
}

#[expect(unsafe_code, reason = "it calls a C library")]
impl Library {
    /// Loads a PKCS#11 module, and so runs its code, as `cryptoki::context::Pkcs11::new` does.
    pub fn load(path: &Path) -> Result<Self> {
        // SAFETY: The operator has named this file as a PKCS#11 module, and it is trusted to be one.
        let loaded = unsafe { cryptoki_sys::Pkcs11::new(path) }?;
        let get_list = loaded.C_GetFunctionList.as_ref().ok().context("it lists no functions")?;
        let mut list: *mut CK_FUNCTION_LIST = ptr::null_mut();
        // SAFETY: The call writes one pointer, and may come before `C_Initialize`.
        Rv::from(unsafe { get_list(&raw mut list) }).into_result(Function::GetFunctionList)?;
        // SAFETY: The list belongs to the library, and is valid while that is loaded.
        let sign = unsafe { list.as_ref() }.and_then(|list| list.C_Sign);
        Ok(Self { sign, _loaded: loaded })
    }

    /// Finishes what `Session::sign_init` has begun, in a session of this library.
    ///
    /// It does not ask for the length first, since a token may count that as the login's one use.
    pub fn sign(&self, session: &Session, data: &[u8]) -> Result<Vec<u8>> {
        let sign = self.sign.context("the module has no C_Sign")?;
        let (mut data, mut signature) = (data.to_vec(), vec![0; MAX_SIGNATURE]);
        let (given, mut length) = (data.len().try_into()?, CK_ULONG::try_from(signature.len())?);
        // SAFETY: Each buffer is ours alone, outlives the call, and is passed with its own length.
        let outcome = unsafe {
            sign(
                session.handle(),
                data.as_mut_ptr(),
                given,
                signature.as_mut_ptr(),
                &raw mut length,
            )
        };
        Rv::from(outcome).into_result(Function::Sign)?;
        let length = usize::try_from(length)?;
        ensure!(length <= signature.len(), "the token's signature is too long");
        signature.truncate(length);
        Ok(signature)
    }
}
