//! What a call pays. An amount that cannot be read could be any, so that refuses in every mode.

use remit_protocols::json::Json;

use super::{Action, Arguments, Call, Judge, Refusal};
use crate::{
    dlp::DlpScope,
    pattern::fold,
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
        let each = call.actions.iter().map(|action| self.payment(call, action));
        let payments = each.collect::<Result<Vec<_>, _>>()?;
        Ok(if payments.iter().any(Option::is_some) { payments } else { Vec::new() })
    }

    fn payment(&self, call: &Call<'_>, action: &Action<'_>) -> Result<Option<Payment>, Refusal> {
        let upstream = call.upstream;
        let mut readings = action.names().flat_map(|name| upstream.payment_classes(name));
        let Some((index, names)) = readings.next() else { return Ok(None) };
        let read = if readings.all(|(_, other)| other == names) {
            read(names, action.arguments)
        } else {
            Err("its action could be taken for two kinds of payment".into())
        };
        let payment = read.map_err(|why| {
            let entries = self.bundle.catalogue.entries();
            let entry = entries.iter().find(|entry| entry.value.name == upstream.name);
            Refusal {
                rule: entry.map(|entry| entry.rule.join(format_args!("actions[{index}].payment"))),
                ..Refusal::new(
                    Reason::InvalidPayment,
                    format_args!("the payment is refused because {why}"),
                )
            }
        })?;
        self.check_redaction(call, action, names, &payment)?;
        Ok(Some(payment))
    }

    /// What is sent is the redacted request, so that must pay what was checked.
    fn check_redaction(
        &self,
        call: &Call<'_>,
        action: &Action<'_>,
        names: &PaymentArguments,
        payment: &Payment,
    ) -> Result<(), Refusal> {
        let mut scan = self.scan(DlpScope::Request, call.actions.iter().flat_map(Action::names));
        let redacted: Vec<_> = action.arguments.0.iter().map(|part| scan.json(*part)).collect();
        let Some(finding) = scan.findings().find(|finding| finding.enforced) else { return Ok(()) };
        let sent = action.arguments.0.iter().zip(&redacted).map(|(part, redacted)| {
            redacted
                .as_ref()
                .map_or(*part, |text| Json::parse(text.as_bytes()).unwrap_or(Json::NULL))
        });
        if read(names, Arguments(&sent.collect::<Vec<_>>())).as_ref() == Ok(payment) {
            return Ok(());
        }
        let why = "a DLP rule matches the payment's amount or payee, which cannot be redacted";
        Err(Refusal::new(Reason::DlpBlocked, why).by(finding.rule.clone()))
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
    let spellings = || [Some(path), bracketed.as_deref()].into_iter().flatten();
    let found: Vec<_> = spellings().map(|it| arguments.find(it)).collect();
    let (letters, mut members) =
        (letters_of(path), arguments.0.iter().flat_map(|part| part.members()));
    let has_double = members.any(|(key, value)| {
        !value.is_null()
            && letters_of(&key) == letters
            && spellings().all(|it| fold(it) != fold(&key))
    });
    let mut values = found.iter().flat_map(|found| &found.values);
    match (values.next(), values.next()) {
        (Some(_), second) if second.is_some() || has_double => Err("has more than one value"),
        (Some(value), None) if found.iter().any(|found| found.as_spelled) => read(*value),
        _ => Err("is missing"),
    }
    .map_err(|why| format!("its argument {path:?} {why}"))
}

/// Servers take `[amount]`, `amount[]` and ` amount` for `amount`, and PHP ends a name at a NUL.
fn letters_of(name: &str) -> String {
    fold(name.split('\0').next().unwrap_or_default()).replace(|it: char| !it.is_alphanumeric(), "")
}
