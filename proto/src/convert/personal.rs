use gatepass_model::{
    Invalid, address,
    personal::{self, Computer, KeyBinding},
    text::non_empty,
};

use super::{or_empty, required};
use crate::transactions as pb;

impl From<Computer> for pb::Computer {
    fn from(Computer { name, address, binding }: Computer) -> Self {
        Self { name, address: address.to_string(), binding: Some(binding.into()) }
    }
}

impl TryFrom<pb::Computer> for Computer {
    type Error = Invalid;

    fn try_from(pb::Computer { name, address, binding }: pb::Computer) -> Result<Self, Invalid> {
        Ok(Self {
            name,
            address: address::parse(&address)?,
            binding: required("binding", binding)?,
        })
    }
}

impl From<KeyBinding> for pb::KeyBinding {
    fn from(KeyBinding { fingerprint, source_network }: KeyBinding) -> Self {
        Self { fingerprint, source_network: or_empty(source_network) }
    }
}

impl TryFrom<pb::KeyBinding> for KeyBinding {
    type Error = Invalid;

    fn try_from(
        pb::KeyBinding { fingerprint, source_network }: pb::KeyBinding,
    ) -> Result<Self, Invalid> {
        Ok(Self {
            fingerprint: required("fingerprint", non_empty(fingerprint))?,
            source_network: non_empty(&*source_network)
                .map(personal::source_network)
                .transpose()?,
        })
    }
}
