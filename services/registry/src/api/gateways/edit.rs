//! Changing a gateway's details and settings by text that was typed.

use gatepass_model::{
    Invalid,
    gateway::{GatewaySettings, Input, Setting, SettingsEdit, Typed, label_of},
    time,
};
use gatepass_proto::Fault;

use crate::{fields, store::StoredGateway};

/// Gives the gateway with these fields changed, or every mistake.
pub fn edited(gateway: &StoredGateway, typed: &Typed) -> Result<StoredGateway, Fault> {
    let (mut edited, before) = (gateway.clone(), gateway.typed());
    let (details, mut settings, mut mistakes) = (&mut edited.details, Typed::new(), Vec::new());
    for (field, text) in typed {
        let checked = match &**field {
            // An unchanged detail is not checked, since an imported gateway may lack one.
            "name" | "home_url" | "error_url" | "email" if before.get(field) == Some(text) => {
                Ok(())
            }
            "name" => fields::name(text).map(|it| details.name = it),
            "home_url" => fields::home_url(text).map(|it| details.home_url = Some(it)),
            "error_url" => fields::error_url(text).map(|it| details.error_url = Some(it)),
            "email" => fields::email(text).map(|it| details.email = Some(it)),
            _ => {
                settings.insert(field.clone(), text.clone());
                Ok(())
            }
        };
        mistakes.extend(checked.err());
    }
    edited.settings = with_settings(&gateway.settings, &settings, &mut mistakes);
    Fault::unless_none(mistakes).map(|()| edited)
}

pub fn with_settings(
    settings: &GatewaySettings,
    typed: &Typed,
    mistakes: &mut Vec<Invalid>,
) -> GatewaySettings {
    let mut edit = SettingsEdit::default();
    for (field, text) in typed {
        let set = Setting::of_field(field).and_then(|setting| {
            if setting.input == Input::Duration {
                time::parse_with_unit(field, text)?;
            }
            edit.set(setting, text)
        });
        mistakes.extend(set.err());
    }
    edit.applied_to(settings).unwrap_or_else(|mistake| {
        mistakes.push(mistake);
        settings.clone()
    })
}

/// Gives the text of the lists that have these items added and removed.
pub fn lists_with(gateway: &StoredGateway, add: Typed, remove: Typed) -> Result<Typed, Invalid> {
    let mut lists = Typed::new();
    for (is_added, (field, text)) in
        add.into_iter().map(|it| (true, it)).chain(remove.into_iter().map(|it| (false, it)))
    {
        let setting = Setting::of_field(&field)?;
        if !setting.is_list() {
            return Err(Invalid::new(&field, format!("{} is not a list.", setting.title())));
        }
        // An item may have been typed in another spelling than the stored one.
        let mut items = SettingsEdit::default();
        items.set(setting, &text)?;
        let (items, list) = (
            setting.text(&items.values),
            lists.entry(field).or_insert_with(|| setting.text(&gateway.settings)),
        );
        let mut kept: Vec<_> = list.lines().collect();
        for item in items.lines() {
            if is_added {
                kept.push(item);
            } else if kept.contains(&item) {
                kept.retain(|each| *each != item);
            } else {
                return Err(Invalid::new(
                    setting.field(),
                    format!("{} has no {item}.", setting.title()),
                ));
            }
        }
        if kept.is_empty()
            && !list.is_empty()
            && ["accounts", "callback_origins"].contains(&setting.name)
        {
            let why = format!(
                "With none left, it could use any. If you mean that, give --{} ''.",
                setting.flag
            );
            return Err(Invalid::new(setting.field(), why));
        }
        *list = kept.join("\n");
    }
    Ok(lists)
}

/// The fields of `new` that differ.
pub fn differences(old: &StoredGateway, new: &StoredGateway) -> Typed {
    let before = old.typed();
    new.typed().into_iter().filter(|(field, text)| before.get(field) != Some(text)).collect()
}

/// Says what these fields change, for the history and for mail.
pub fn describe(old: &StoredGateway, changes: &Typed) -> String {
    let before = old.typed();
    let say = |(field, text): (&String, &String)| {
        let [old, new] = [before.get(field).map_or("", String::as_str), text]
            .map(|it| Setting::words_for(field, it));
        format!("{}: from {old} to {new}", label_of(field))
    };
    changes.iter().map(say).collect::<Vec<_>>().join("; ")
}
