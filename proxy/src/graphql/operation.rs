//! The root fields of an operation, with fragments spread and variables filled in.

use std::borrow::{Borrow, Cow};
use std::collections::BTreeMap;

use graphql_parser::query::{
    Definition, FragmentDefinition, OperationDefinition, Selection, SelectionSet, Text, Value,
    VariableDefinition, parse_query,
};
use remit_core::decision::Refusal;
use remit_protocols::json::{Json, quote};

/// The parser builds a tree many times the size of its text.
const MAX_SOURCE: usize = 256 << 10;
const MAX_FIELDS: usize = 100;
const MAX_SPREADS: usize = 100;
/// One variable may be used many times, so what its copies come to has a limit of its own.
const MAX_ARGUMENTS: usize = 16 << 20;

pub(super) struct Field {
    pub(super) action: String,
    /// A JSON object.
    pub(super) arguments: String,
}

/// A name, ordered by its place in the source. The parser keeps an object's fields in a map, and would otherwise
/// drop one of two that have the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Name<'s> {
    place: usize,
    text: &'s str,
}

impl<'s> Text<'s> for Name<'s> {
    type Value = Self;
}

impl<'s> From<&'s str> for Name<'s> {
    fn from(text: &'s str) -> Self {
        Self { place: text.as_ptr().addr(), text }
    }
}

impl AsRef<str> for Name<'_> {
    fn as_ref(&self) -> &str {
        self.text
    }
}

impl Borrow<str> for Name<'_> {
    fn borrow(&self) -> &str {
        self.text
    }
}

pub(super) fn source(bytes: &[u8]) -> Result<String, Refusal> {
    let text = str::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_SOURCE);
    // A lone carriage return ends a comment for some parsers and not for others.
    text.filter(|text| !text.replace("\r\n", "").contains('\r')).map(str::to_owned).ok_or_else(
        || {
            Refusal::malformed(format_args!(
                "its query is not UTF-8 with plain line ends, of at most {MAX_SOURCE} bytes"
            ))
        },
    )
}

pub(super) fn root_fields(
    source: &str,
    name: Option<&str>,
    variables: Json<'_>,
    found: &mut Vec<Field>,
) -> Result<(), Refusal> {
    // The parser's own words would repeat the agent's text, arguments and all.
    let document = parse_query::<Name<'_>>(source)
        .map_err(|_| Refusal::malformed("its query is not GraphQL, or nests too deeply"))?;
    let (mut fragments, mut operations) = (BTreeMap::new(), Vec::new());
    for definition in &document.definitions {
        operations.push(match definition {
            Definition::Fragment(fragment)
                if fragments.insert(fragment.name.text, fragment).is_none() =>
            {
                continue;
            }
            Definition::Fragment(_) => {
                return Err(Refusal::malformed("two of its fragments have one name"));
            }
            Definition::Operation(OperationDefinition::SelectionSet(set)) => {
                ("query", None, &[][..], set)
            }
            Definition::Operation(OperationDefinition::Query(it)) => {
                ("query", it.name, &it.variable_definitions[..], &it.selection_set)
            }
            Definition::Operation(OperationDefinition::Mutation(it)) => {
                ("mutation", it.name, &it.variable_definitions[..], &it.selection_set)
            }
            Definition::Operation(OperationDefinition::Subscription(it)) => {
                ("subscription", it.name, &it.variable_definitions[..], &it.selection_set)
            }
        });
    }
    operations.retain(|(_, own, ..)| name.is_none() || own.map(|own| own.text) == name);
    let [(kind, _, declared, set)] = operations[..] else {
        return Err(Refusal::malformed("it does not pick exactly one operation"));
    };
    let (variables, before) = (variables.members().collect(), found.len());
    let room = MAX_ARGUMENTS.saturating_sub(found.iter().map(|field| field.arguments.len()).sum());
    Walk { kind, fragments, declared, variables, found, spreads: 0, room }.selections(set)?;
    if found.len() == before {
        found.push(Field { action: format!("{kind}.__typename"), arguments: "{}".into() });
    }
    Ok(())
}

struct Walk<'a, 's> {
    kind: &'static str,
    fragments: BTreeMap<&'s str, &'a FragmentDefinition<'s, Name<'s>>>,
    declared: &'a [VariableDefinition<'s, Name<'s>>],
    variables: BTreeMap<Cow<'a, str>, Json<'a>>,
    found: &'a mut Vec<Field>,
    spreads: usize,
    room: usize,
}

impl<'s> Walk<'_, 's> {
    fn selections(&mut self, set: &SelectionSet<'s, Name<'s>>) -> Result<(), Refusal> {
        for selection in &set.items {
            self.spreads += usize::from(!matches!(selection, Selection::Field(_)));
            if self.found.len() >= MAX_FIELDS || self.spreads > MAX_SPREADS {
                return Err(Refusal::malformed(format_args!(
                    "it has over {MAX_FIELDS} root fields or {MAX_SPREADS} root fragments"
                )));
            }
            match selection {
                // Clients add this everywhere, and it runs nothing.
                Selection::Field(field) if field.name.text == "__typename" => {}
                Selection::Field(field) => {
                    let mut own = Field {
                        action: format!("{}.{}", self.kind, field.name.text),
                        arguments: String::new(),
                    };
                    self.object(
                        field.arguments.iter().map(|(name, value)| (name.text, value)),
                        true,
                        &mut own,
                    )?;
                    Json::parse(own.arguments.as_bytes()).map_err(|why| {
                        Refusal::malformed(format_args!("in its arguments {why}"))
                    })?;
                    self.found.push(own);
                }
                Selection::InlineFragment(fragment) => self.selections(&fragment.selection_set)?,
                Selection::FragmentSpread(spread) => {
                    let fragment = self.fragments.get(spread.fragment_name.text).copied();
                    self.selections(
                        &fragment
                            .ok_or_else(|| {
                                Refusal::malformed("it spreads a fragment that it lacks")
                            })?
                            .selection_set,
                    )?;
                }
            }
        }
        Ok(())
    }

    fn object<'v>(
        &mut self,
        members: impl Iterator<Item = (&'s str, &'v Value<'s, Name<'s>>)>,
        variables: bool,
        field: &mut Field,
    ) -> Result<(), Refusal>
    where
        's: 'v,
    {
        self.write("{", field)?;
        for (index, (name, value)) in members.enumerate() {
            self.write(&format!("{}{}:", if index == 0 { "" } else { "," }, quote(name)), field)?;
            self.value(value, variables, field)?;
        }
        self.write("}", field)
    }

    /// A variable's default may not use `variables` itself.
    fn value(
        &mut self,
        value: &Value<'s, Name<'s>>,
        variables: bool,
        field: &mut Field,
    ) -> Result<(), Refusal> {
        match value {
            Value::Variable(_) if !variables => {
                Err(Refusal::malformed("a variable's default is a variable"))
            }
            Value::Variable(name) => {
                let default = self
                    .declared
                    .iter()
                    .find(|declared| declared.name.text == name.text)
                    .and_then(|it| it.default_value.as_ref());
                match (self.variables.get(name.text).copied(), default) {
                    (None, Some(default)) => self.value(default, false, field),
                    (given, _) => self.write(given.unwrap_or(Json::NULL).text(), field),
                }
            }
            Value::String(text) => self.write(&quote(text), field),
            Value::Enum(name) => self.write(&quote(name.text), field),
            Value::Object(members) => self.object(
                members.iter().map(|(name, value)| (name.text, value)),
                variables,
                field,
            ),
            Value::List(items) => {
                self.write("[", field)?;
                for (index, item) in items.iter().enumerate() {
                    self.write(if index == 0 { "" } else { "," }, field)?;
                    self.value(item, variables, field)?;
                }
                self.write("]", field)
            }
            Value::Int(_) | Value::Float(_) | Value::Boolean(_) | Value::Null => {
                self.write(&value.to_string(), field)
            }
        }
    }

    fn write(&mut self, text: &str, field: &mut Field) -> Result<(), Refusal> {
        let too_much = || {
            Refusal::malformed(format_args!(
                "its arguments come to more than {MAX_ARGUMENTS} bytes"
            ))
        };
        self.room = self.room.checked_sub(text.len()).ok_or_else(too_much)?;
        field.arguments.push_str(text);
        Ok(())
    }
}
