//! What one pod has used of its rates and its session's budget.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Mutex, PoisonError},
    time::Duration,
};

use super::{Call, Judge, Refusal, Verdict, rules::rules_for};
use crate::{mandate::ceiling, policy::Rate, reason::Reason, source::Rule};

/// Calls are counted in this many slices of a period, which bounds memory at any rate.
const SLICES: u32 = 1000;

/// A session's counters. They outlive any one bundle, so an edit to a policy resets nothing.
#[derive(Debug, Default)]
pub struct Usage(Mutex<Counters>);

#[derive(Debug, Default)]
struct Counters {
    tool_calls: u64,
    windows: BTreeMap<String, Window>,
}

/// The calls of the last period, as (time of a slice's last call, calls).
#[derive(Debug, Default)]
struct Window {
    slices: VecDeque<(Duration, u64)>,
    calls: u64,
}

/// What a call asks of one rate.
struct Charge {
    rate: Rate,
    rule: Rule,
    calls: u64,
    enforced: bool,
}

impl Usage {
    /// Checks and counts in one step, so that racing calls cannot overshoot. A refused call costs nothing.
    pub(super) fn admit(
        &self,
        judge: &Judge<'_>,
        call: &Call<'_>,
        verdict: &mut Verdict,
    ) -> Result<(), Refusal> {
        let (chain, now, calls) = (&judge.bundle.chain, judge.elapsed, call.actions.len() as u64);
        let charges = charges(judge, call);
        let mut counters = self.0.lock().unwrap_or_else(PoisonError::into_inner);

        let spent =
            |message: String, rule| Err(Refusal::new(Reason::BudgetExhausted, message).by(rule));
        if let Some(most) =
            chain.least(&ceiling::WALL_CLOCK_PER_SESSION).filter(|most| now >= most.value.to_std())
        {
            verdict.weigh(
                spent(format!("the session has run for its {}", most.value), most.rule),
                judge.enforces(),
            )?;
        }
        let made = counters.tool_calls.saturating_add(calls);
        if let Some(most) =
            chain.least(&ceiling::TOOL_CALLS_PER_SESSION).filter(|most| made > most.value)
        {
            verdict.weigh(
                spent(format!("the session has made its {} tool calls", most.value), most.rule),
                judge.enforces(),
            )?;
        }
        for (key, Charge { rate, rule, calls, enforced }) in &charges {
            let used =
                counters.windows.get_mut(key).map_or(0, |window| window.used(now, rate.period()));
            if used.saturating_add(*calls) > rate.calls() {
                let refusal = Refusal::new(
                    Reason::RateLimited,
                    format_args!("the rate of {rate} is used up"),
                );
                verdict.weigh(Err(refusal.by(rule.clone())), *enforced)?;
            }
        }
        verdict.hold()?;
        counters.tool_calls = made;
        for (key, charge) in charges {
            counters.windows.entry(key).or_default().count(now, &charge);
        }
        Ok(())
    }
}

fn charges(judge: &Judge<'_>, call: &Call<'_>) -> BTreeMap<String, Charge> {
    let mut charges = BTreeMap::new();
    if let Some(most) = judge.bundle.chain.least(&ceiling::CALLS_PER_MINUTE) {
        let (rate, calls) = (Rate::per_minute(most.value), call.actions.len() as u64);
        charges.insert(
            String::new(),
            Charge { rate, rule: most.rule, calls, enforced: judge.enforces() },
        );
    }
    for (policy, enforced) in judge.policies() {
        for action in call.actions {
            let mut counted = Vec::new();
            for (rule, at) in rules_for(policy, call.upstream, action) {
                let Some(rate) = rule.rate else { continue };
                // Not by the rule's place in its list, which an edit may change.
                let key =
                    format!("{} {:?} {} {:?}", at.object, rule.upstream, rule.tool, rate.period());
                let fresh = || Charge { rate, rule: at.join("rate"), calls: 0, enforced };
                let charge = charges.entry(key.clone()).or_insert_with(fresh);
                if rate.calls() < charge.rate.calls() {
                    *charge = Charge { calls: charge.calls, ..fresh() };
                }
                charge.calls += u64::from(!counted.contains(&key));
                counted.push(key);
            }
        }
    }
    charges
}

impl Window {
    fn used(&mut self, now: Duration, period: Duration) -> u64 {
        while let Some((_, calls)) =
            self.slices.pop_front_if(|(last, _)| now.saturating_sub(*last) >= period)
        {
            self.calls -= calls;
        }
        self.calls
    }

    fn count(&mut self, now: Duration, charge: &Charge) {
        let slice = |time: Duration| time.as_nanos() / (charge.rate.period() / SLICES).as_nanos();
        match self.slices.back_mut() {
            Some((last, calls)) if slice(*last) >= slice(now) => {
                (*last, *calls) = (now.max(*last), *calls + charge.calls)
            }
            _ => self.slices.push_back((now, charge.calls)),
        }
        self.calls += charge.calls;
    }
}
