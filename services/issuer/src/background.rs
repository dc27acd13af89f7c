//! What the issuer does beside answering calls.

use std::{sync::Arc, time::Duration};

use gatepass_config::Features;
use gatepass_server::Component;

use crate::{
    Backends, api::Keys, ledger::CheckpointWriter, policy::Sweeper, revocations::Revocations,
    seals::Seals, second_factor::Radius, sequence::Sequence,
};

pub(crate) struct Background {
    pub backends: Arc<Backends>,
    pub checkpoints: Arc<CheckpointWriter>,
    pub keys: Arc<Keys>,
    pub radius: Option<Arc<Radius>>,
    pub revocations: Arc<Revocations>,
    pub seals: Arc<Seals>,
    pub sequence: Arc<Sequence>,
}

impl Background {
    pub fn add_to(self, component: Component, features: &Features) -> Component {
        let Self { backends, checkpoints, keys, radius, revocations, seals, sequence } = self;
        let (directory, grants) = (backends.directory.clone(), sequence.grants());
        let second = Duration::from_secs(1);
        let component = component
            .with_periodic_task("revocations", second / 2, revocations, async |log| {
                log.follow().await
            })
            .with_periodic_task("checkpoints", 5 * second, checkpoints, async |writer| {
                writer.catch_up().await
            })
            .with_periodic_task("tokens", 2 * second, (keys, backends), async |(keys, backends)| {
                tokio::join!(keys.rings.reach_tokens(), backends.reach_token()).1
            })
            .with_periodic_task("leases", Duration::from_millis(700), sequence, async |sequence| {
                sequence.extend_leases().await
            });
        let component = match radius {
            Some(radius) => {
                component.with_periodic_task("RADIUS", 5 * second, radius, async |radius| {
                    radius.probe().await;
                    anyhow::Ok(())
                })
            }
            None => component,
        };
        let Some(directory) = directory else { return component };
        let sweeper =
            Arc::new(Sweeper::new(directory.clone(), features, grants, seals.clock.clone()));
        component
            .with_periodic_task("directory", 2 * second, directory, async |directory| {
                directory.probe().await
            })
            .with_periodic_task("directory sweep", Duration::ZERO, sweeper, async |sweeper| {
                sweeper.sweep_when_due().await
            })
    }
}
