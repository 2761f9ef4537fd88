//! What a call pays. An amount that cannot be read could be any, so that refuses in every mode.

use remit_protocols::json::Json;

use super::{Action, Arguments, Call, Judge, Refusal};
use crate::{
    catalogue::Upstream,
    payment::{MAX_COUNTERPARTY, Payment, PaymentArguments, UNNAMED_BODY, dollars},
    reason::Reason,
    units::Usd,
};

impl Judge<'_> {
    /// One entry for each of the call's actions, or none if no action is a payment.
    pub(super) fn payments(&self, call: &Call<'_>) -> Result<Vec<Option<Payment>>, Refusal> {
        if !call.upstream.takes_payments() {
            return Ok(Vec::new());
        }
        let each = call.actions.iter().map(|action| self.payment(call.upstream, action));
        let payments = each.collect::<Result<Vec<_>, _>>()?;
        Ok(if payments.iter().any(Option::is_some) { payments } else { Vec::new() })
    }

    fn payment(
        &self,
        upstream: &Upstream,
        action: &Action<'_>,
    ) -> Result<Option<Payment>, Refusal> {
        let mut readings = action.names().flat_map(|name| upstream.payment_classes(name));
        let Some((index, names)) = readings.next() else { return Ok(None) };
        let read = if readings.all(|(_, other)| other == names) {
            read(names, action.arguments)
        } else {
            Err("its action could be taken for two kinds of payment".into())
        };
        read.map(Some).map_err(|why| {
            let entries = self.bundle.catalogue.entries();
            let entry = entries.iter().find(|entry| entry.value.name == upstream.name);
            Refusal {
                rule: entry.map(|entry| entry.rule.join(format_args!("actions[{index}].payment"))),
                ..Refusal::new(
                    Reason::InvalidPayment,
                    format_args!("the payment is refused because {why}"),
                )
            }
        })
    }
}

fn read(names: &PaymentArguments, arguments: Arguments<'_>) -> Result<Payment, String> {
    if !arguments.find(UNNAMED_BODY).values.is_empty() {
        return Err("its body is neither JSON nor a form".into());
    }
    let unit = names.unit.unwrap_or(Usd::dollars(1));
    let amount = only(arguments, &names.amount, |value| dollars(value, unit))?;
    let counterparty = names.counterparty.as_ref().map(|path| {
        only(arguments, path, |value| match value.as_text() {
            _ if value.as_str().is_none() && !value.is_number() => Err("is not text"),
            text if text.trim().is_empty() => Err("is empty"),
            text if text.len() > MAX_COUNTERPARTY => Err("is longer than 256 bytes"),
            text => Ok(text.into_owned()),
        })
    });
    let jurisdiction = names.jurisdiction.as_ref().map(|path| {
        only(arguments, path, |value| {
            let code = value.as_str().and_then(|text| text.parse().ok());
            code.ok_or("is not an ISO 3166 code, such as GB or UA-43")
        })
    });
    Ok(Payment {
        amount,
        counterparty: counterparty.transpose()?,
        jurisdiction: jurisdiction.transpose()?,
    })
}

/// Reads the one value that an upstream could take for an argument. A form writes `a.b` as `a[b]`.
fn only<T>(
    arguments: Arguments<'_>,
    path: &str,
    read: impl FnOnce(Json<'_>) -> Result<T, &'static str>,
) -> Result<T, String> {
    let bracketed =
        path.split_once('.').map(|(first, rest)| format!("{first}[{}]", rest.replace('.', "][")));
    let found: Vec<_> = [Some(path), bracketed.as_deref()]
        .into_iter()
        .flatten()
        .map(|it| arguments.find(it))
        .collect();
    let mut values = found.iter().flat_map(|found| &found.values);
    match (values.next(), values.next()) {
        (Some(_), Some(_)) => Err("has more than one value"),
        (Some(value), None) if found.iter().any(|found| found.as_spelled) => read(*value),
        _ => Err("is missing"),
    }
    .map_err(|why| format!("its argument {path:?} {why}"))
}
