//! How a column's default turns a sequence's number into a value, so that the number can be had back from the value.
//!
//! It is read from the default as PostgreSQL prints it under the catalog's `search_path`: each operation is in
//! parentheses, and what is not built in has a schema before its name.

use recon_core::Result;
use serde_json::Value as Json;

use crate::connection::Returns;
use crate::connection::is_interruption;
use crate::{Connection, Statement};

/// Those under which an expression is printed as it is read here.
pub const PRINTING: [(&str, &str); 2] = [("standard_conforming_strings", "on"), ("quote_all_identifiers", "off")];

/// No default that is a formula has parentheses this deep.
const DEEPEST: usize = 64;

/// A value is `prefix || (number * factor + offset) || suffix`.
#[derive(PartialEq)]
pub struct Formula {
    factor: i128,
    offset: i128,
    prefix: String,
    suffix: String,
}

pub const PLAIN: Formula = Formula { factor: 1, offset: 0, prefix: String::new(), suffix: String::new() };

enum Term {
    Formula(Formula),
    Integer(i128),
    Text(String),
    /// A literal that is still to get its type.
    Quoted(String),
    Sequence,
}

impl Formula {
    /// The formula of a default, unless that does more with the sequence than a formula can say.
    pub fn of(connection: &dyn Connection, default: &str, sequence: &str) -> Result<Option<Formula>> {
        if let Some(formula) = Reader::formula(default, sequence) {
            return Ok(Some(formula));
        }
        // A plan has it with its constants folded and its simple functions inlined.
        let explain = Statement::write(format!("EXPLAIN (VERBOSE, COSTS OFF, FORMAT JSON) SELECT {default}"));
        let explain = explain.returning(Returns::Text).under_catalog_path().under(PRINTING);
        match connection.attempt(|| connection.one::<Json>(&explain))? {
            Ok(plans) => {
                Ok(plans[0]["Plan"]["Output"][0].as_str().and_then(|folded| Reader::formula(folded, sequence)))
            }
            Err(failure) if is_interruption(&failure) => Err(connection.fail(failure)),
            Err(_) => Ok(None),
        }
    }

    /// The last number that a sequence passes on its way to this value, going up or down.
    pub fn number(&self, value: &str, ascending: bool) -> Option<i64> {
        let digits = value.trim_end().strip_prefix(&self.prefix)?.strip_suffix(self.suffix.trim_end())?;
        let scaled = digits.parse::<i128>().ok()?.checked_sub(self.offset)?.checked_mul(self.factor.signum())?;
        let (below, rest) = (scaled.checked_div_euclid(self.factor.checked_abs()?)?, scaled % self.factor);
        (below + i128::from(!ascending && rest != 0)).try_into().ok()
    }

    fn times(self, factor: i128) -> Option<Formula> {
        Some(Formula { factor: self.factor.checked_mul(factor)?, offset: self.offset.checked_mul(factor)?, ..self })
    }

    fn plus(self, term: i128) -> Option<Formula> {
        Some(Formula { offset: self.offset.checked_add(term)?, ..self })
    }

    fn is_number(&self) -> bool {
        self.prefix.is_empty() && self.suffix.is_empty()
    }

    /// `self operator constant`, or the other way round if the constant is `first`.
    fn apply(self, operator: &str, constant: Term, first: bool) -> Option<Formula> {
        let number = match constant {
            Term::Text(text) if operator == "||" => {
                return Some(match first {
                    true => Formula { prefix: text + &self.prefix, ..self },
                    false => Formula { suffix: self.suffix + &text, ..self },
                });
            }
            Term::Integer(number) if self.is_number() => number,
            _ => return None,
        };
        match (operator, first) {
            ("+", _) => self.plus(number),
            ("-", false) => self.plus(number.checked_neg()?),
            ("-", true) => self.times(-1)?.plus(number),
            ("*", _) if number != 0 => self.times(number),
            ("<<", false) if (0..64).contains(&number) => self.times(1 << number),
            // Setting bits that are always clear adds them.
            ("|", _) if number.checked_shr((self.factor | self.offset).trailing_zeros()) == Some(0) => {
                self.plus(number)
            }
            _ => None,
        }
    }
}

struct Reader<'a> {
    rest: &'a str,
    /// Its name, as `regclass` prints it.
    sequence: &'a str,
}

impl<'a> Reader<'a> {
    fn formula(expression: &'a str, sequence: &'a str) -> Option<Formula> {
        let mut reader = Reader { rest: expression, sequence };
        match reader.operand(0)? {
            Term::Formula(formula) if reader.rest.is_empty() => Some(formula),
            _ => None,
        }
    }

    fn skip(&mut self, text: &str) -> Option<()> {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest)
    }

    fn take_while(&mut self, is: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(self.rest.find(|c| !is(c)).unwrap_or(self.rest.len()));
        taken
    }

    /// The text up to a closing quote, in which one is doubled.
    fn quoted(&mut self, quote: char) -> Option<String> {
        let mut text = String::new();
        loop {
            text += self.take_while(|c| c != quote);
            self.rest = self.rest.strip_prefix(quote)?;
            let Some(rest) = self.rest.strip_prefix(quote) else { return Some(text) };
            text.push(quote);
            self.rest = rest;
        }
    }

    fn operand(&mut self, depth: usize) -> Option<Term> {
        let mut term = self.primary(Some(depth + 1).filter(|&depth| depth < DEEPEST)?)?;
        while self.skip("::").is_some() {
            term = match (term, self.type_name()?) {
                (Term::Formula(formula), _) => Term::Formula(formula),
                (Term::Quoted(name), "regclass") if name == self.sequence => Term::Sequence,
                (Term::Quoted(text), "text") => Term::Text(text),
                (Term::Quoted(text), "smallint" | "integer" | "bigint" | "numeric") => {
                    Term::Integer(text.parse().ok()?)
                }
                (Term::Integer(number), "bigint" | "numeric") => Term::Integer(number),
                _ => return None,
            };
        }
        Some(term)
    }

    fn type_name(&mut self) -> Option<&'a str> {
        let start = self.rest;
        loop {
            self.take_while(|c| c.is_alphanumeric() || "_.".contains(c));
            if self.skip("\"").is_some() {
                self.quoted('"')?;
            } else if self.skip("(").is_some() {
                self.take_while(|c| c != ')');
                self.skip(")")?;
            } else if self.skip(" varying").or_else(|| self.skip(" precision")).is_none() {
                return Some(&start[..start.len() - self.rest.len()]);
            }
        }
    }

    fn primary(&mut self, depth: usize) -> Option<Term> {
        let term = if self.skip("'").is_some() {
            return self.quoted('\'').map(Term::Quoted);
        } else if self.skip("nextval(").is_some() {
            matches!(self.operand(depth)?, Term::Sequence).then_some(Term::Formula(PLAIN))?
        } else if self.skip("lpad(").is_some() {
            let padded = self.operand(depth)?;
            self.skip(", ").and_then(|()| self.operand(depth))?;
            self.skip(", '0'::text")?;
            Some(padded).filter(|term| matches!(term, Term::Formula(formula) if formula.is_number()))?
        } else if self.skip("(- ").is_some() {
            let Term::Formula(formula) = self.operand(depth)? else { return None };
            Term::Formula(formula.apply("*", Term::Integer(-1), false)?)
        } else if self.skip("(").is_some() {
            self.operation(depth)?
        } else {
            return self.take_while(|c| c.is_ascii_digit()).parse().ok().map(Term::Integer);
        };
        self.skip(")").map(|()| term)
    }

    fn operation(&mut self, depth: usize) -> Option<Term> {
        let left = self.operand(depth)?;
        if self.skip(" ").is_none() {
            return Some(left);
        }
        let operator = self.take_while(|c| c != ' ');
        self.skip(" ")?;
        match (left, self.operand(depth)?) {
            (Term::Formula(formula), constant) => formula.apply(operator, constant, false),
            (constant, Term::Formula(formula)) => formula.apply(operator, constant, true),
            _ => None,
        }
        .map(Term::Formula)
    }
}
