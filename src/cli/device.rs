//! `--device`, for every command that computes.

use std::{fmt, str::FromStr};

use anyhow::Context;
use burn::tensor::Device;
use burn_static::Backend;

#[derive(clap::Args)]
pub struct DeviceArgs {
    /// Where to compute: flex, ndarray, wgpu or cuda, each with the cargo feature of that name.
    /// cuda:1 or wgpu:1 is the second card
    #[arg(long = "device", value_name = "NAME", default_value_t)]
    choice: Choice,
}

#[derive(Clone, Copy, Default)]
struct Choice {
    backend: Backend,
    card: Option<usize>,
}

impl DeviceArgs {
    pub fn backend(&self) -> Backend {
        self.choice.backend
    }

    pub fn device(&self) -> anyhow::Result<Device> {
        let Choice { backend, card } = self.choice;
        Ok(card.map_or_else(|| backend.device(), |card| backend.card(card))?)
    }
}

impl FromStr for Choice {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let Some((name, card)) = text.split_once(':') else {
            return Ok(Self { backend: text.parse()?, card: None });
        };
        let card =
            card.parse().context("expected a card's number after the colon, as in cuda:1")?;
        Ok(Self { backend: name.parse()?, card: Some(card) })
    }
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.backend)?;
        self.card.map_or(Ok(()), |card| write!(f, ":{card}"))
    }
}
