//! Rates and budgets: the highest use that was seen, with headroom.

use remit_core::budget::{Amounts, Tariff};
use remit_core::catalogue::Catalogue;
use remit_core::mandate::ceiling::{self, Bound};
use remit_core::units::Usd;
use serde_json::{Value, json};

use super::basis::Basis;
use super::meter::DAY;
use super::notes::{Notes, examples};
use super::traffic::{Traffic, is_hosted};

/// A percentage of a small count is no room at all.
const LEAST_SPARE_CALLS: u64 = 10;
/// Records that span less than this are taken for this much, when they are scaled to a day.
const SHORTEST_SPAN: i64 = 3600;
/// A call reserves a token for each byte of its request, and this much more if a hosted tool may add input.
const BYTES_PER_TOKEN: u64 = 4;
const HOSTED_INPUT: u64 = 1_000_000;

const FIELDS: [&str; 7] = [
    ceiling::CALLS_PER_MINUTE.field,
    ceiling::TOKENS_PER_DAY.field,
    ceiling::COST_PER_DAY.field,
    ceiling::TOKENS_PER_SESSION.field,
    ceiling::COST_PER_SESSION.field,
    ceiling::ITERATIONS_PER_SESSION.field,
    ceiling::TOOL_CALLS_PER_SESSION.field,
];

/// A field of the mandate to write, or to leave to inheritance.
pub(super) struct Cap {
    pub(super) field: &'static str,
    pub(super) value: Option<Value>,
    pub(super) comment: String,
}

/// Whether a rule names a cap that is judged here.
pub(super) fn is_learned(rule: &str) -> bool {
    FIELDS.iter().any(|field| rule.ends_with(field))
}

/// What the records say of one cap.
struct Measure {
    field: &'static str,
    window: &'static str,
    peak: u64,
    /// The peak, or what it would have been over a whole window.
    expected: u64,
    /// What calls in flight hold beyond what they come to.
    reserved: Option<u64>,
}

pub(super) fn learn(
    basis: &Basis,
    catalogue: &Catalogue,
    traffic: &Traffic,
    headroom: u64,
    notes: &mut Notes,
) -> Vec<Cap> {
    let (meter, held) = (&traffic.meter, reserved(basis, catalogue, traffic, notes));
    let span = traffic.all.map_or(0, |all| all.last.as_second() - all.first.as_second());
    let scale = |peak: u64| {
        peak.saturating_mul(DAY.unsigned_abs())
            .div_ceil(span.clamp(SHORTEST_SPAN, DAY).unsigned_abs())
    };
    let measure =
        |field, window, peak, reserved| Measure { field, window, peak, expected: peak, reserved };
    let daily = |field, peak, reserved| Measure {
        expected: scale(peak),
        ..measure(field, "busiest day", peak, Some(reserved))
    };
    let [rate, day_tokens, day_cost, tokens, cost, iterations, tool_calls] = FIELDS;
    let mut measures = vec![
        measure(rate, "busiest minute of a pod", meter.busiest_minute(), None),
        daily(day_tokens, meter.tokens.busiest_day(), held.tokens),
        daily(day_cost, meter.micro_usd.busiest_day(), held.micro_usd),
    ];
    if span < DAY && meter.tokens.busiest_day() > 0 {
        notes.review.push(format!(
            "The records span less than a day, so per-day caps allow {} times as much. Check that this covers a day's work, or learn again after a whole day.",
            scale(1)
        ));
    }
    let sessions = [
        (tokens, meter.largest_session(|it| it.tokens), Some(held.tokens)),
        (cost, meter.largest_session(|it| it.micro_usd), Some(held.micro_usd)),
        (iterations, meter.largest_session(|it| it.model_calls), None),
        (tool_calls, meter.largest_session(|it| it.tool_calls), None),
    ];
    if sessions.iter().any(|(_, peak, _)| peak.is_none()) {
        notes.review.push(
            "Calls without a session key count for as long as their pod runs, so no per-session cap is learned from them. Set spec.session.header to get those.".into(),
        );
    }
    measures.extend(sessions.into_iter().filter_map(|(field, peak, reserved)| {
        Some(measure(field, "largest session", peak?, reserved))
    }));
    measures.retain(|measure| measure.peak > 0);
    measures.iter().filter_map(|measure| measure.cap(basis, headroom, notes)).collect()
}

impl Measure {
    fn cap(&self, basis: &Basis, headroom: u64, notes: &mut Notes) -> Option<Cap> {
        let Self { field, window, peak, expected, reserved } = *self;
        let ceiling = ceiling::ALL.iter().find(|ceiling| ceiling.field == field)?;
        let is_money = field.contains("USD");
        let show = |amount| match is_money {
            true => format!("${}", Usd::from_micros(amount)),
            false => amount.to_string(),
        };
        let spare = expected.saturating_mul(headroom).div_ceil(100);
        let spare =
            reserved.map_or(spare.max(LEAST_SPARE_CALLS), |held| spare.saturating_add(held));
        let wanted = round_up(expected.saturating_add(spare));

        let seen = format!("{window}: {}", show(peak));
        let inherited = basis.inherited().least(ceiling);
        let above = inherited.and_then(|most| Some((amount(most.value)?, most.rule)));
        let own = (ceiling.read)(&basis.own()).and_then(amount);
        // A tighter cap that was enough is somebody's choice.
        let kept = own.filter(|own| (peak..wanted).contains(own));
        if let Some(own) = own.filter(|own| *own < peak) {
            notes.raised(field, show(own), show(peak));
        }
        let needed = expected.saturating_add(reserved.unwrap_or_default());
        if let Some(own) = kept.filter(|own| *own < needed) {
            notes.review.push(format!(
                "{field} is kept at {}, but with what they reserve these calls may need {}. Some may wait, write less or be refused.",
                show(own),
                show(needed)
            ));
        }
        let (value, comment) = match (kept, reserved) {
            (Some(own), _) => (own, format!("kept; {seen}")),
            (_, Some(held)) => (wanted, format!("{seen}; calls in flight reserve {}", show(held))),
            _ => (wanted, seen.clone()),
        };
        if let Some((most, rule)) = above.filter(|(most, _)| *most <= value) {
            let list = if most < peak { &mut notes.refused } else { &mut notes.review };
            let verdict = if most < peak { "is too low" } else { "leaves less headroom" };
            list.push(format!(
                "{field} is inherited: {rule} gives {}, which {verdict} ({seen}).",
                show(most)
            ));
            return Some(Cap { field, value: None, comment });
        }
        let value = if is_money { json!(Usd::from_micros(value)) } else { json!(value) };
        Some(Cap { field, value: Some(value), comment })
    }
}

fn amount(bound: Bound) -> Option<u64> {
    match bound {
        Bound::Count(count) => Some(count),
        Bound::Money(amount) => Some(amount.micros()),
        _ => None,
    }
}

/// To two significant digits.
fn round_up(amount: u64) -> u64 {
    let unit = 10_u64.pow(amount.checked_ilog10().unwrap_or(0).saturating_sub(1));
    amount.div_ceil(unit).saturating_mul(unit)
}

/// A call reserves its worst case first. Under a cap with no room for that, it would wait or write less.
fn reserved(basis: &Basis, catalogue: &Catalogue, traffic: &Traffic, notes: &mut Notes) -> Amounts {
    let (mut worst, mut unpriced) = (Amounts::NONE, Vec::new());
    for upstream in catalogue.iter() {
        let called = || traffic.passed.get(&upstream.name).into_iter().flat_map(|all| all.keys());
        let unseen = if called().any(|it| is_hosted(upstream, it)) { HOSTED_INPUT } else { 0 };
        for model in called().filter(|action| upstream.is_model_call(action)) {
            let priced_as = upstream.price_as(model);
            let tariff = Tariff::find(&basis.bundle.prices, priced_as).unwrap_or_else(|| {
                unpriced.push(model);
                Tariff::UNPRICED
            });
            let largest = traffic.meter.largest_input.get(&(upstream.name.clone(), model.clone()));
            let input = largest.map_or(0, |tokens| tokens.saturating_mul(BYTES_PER_TOKEN));
            let output = tariff.output_cap(priced_as);
            worst = worst.most(tariff.at_worst(input.saturating_add(unseen), output));
        }
    }
    if !unpriced.is_empty() {
        notes.refused.push(format!(
            "{}: a model without a price is refused. Add one to the Governor's prices, or priceAs to the upstream.",
            examples(unpriced)
        ));
    }
    let at_once = traffic.meter.most_at_once();
    Amounts::from_fn(|dimension| worst.get(dimension).saturating_mul(at_once))
}
