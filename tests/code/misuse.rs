//! Wrong arguments get errors, and defaults are the documented ones.

use coopfs::code::{Code, CodeError, Geometry};
use itertools::iproduct;

use crate::stripe::{Stripe, addressed_to, code};

#[test]
fn an_invalid_geometry_names_its_rule_and_one_that_works() {
    for ((n, k, d, h), rule, suggestion) in [
        ((255, 5, 5, 2), "2 <= n <= 254", "n=254, k=5, d=5, h=2"),
        ((8, 8, 8, 1), "1 <= k < n", "n=8, k=7, d=7, h=1"),
        ((8, 5, 5, 0), "1 <= h <= n-k", "n=8, k=5, d=5, h=1"),
        ((8, 5, 7, 2), "k <= d <= n-h", "n=8, k=5, d=6, h=2"),
        ((8, 5, 4, 2), "k <= d <= n-h", "n=8, k=5, d=5, h=2"),
        ((17, 14, 15, 2), "at most 262144", "n=17, k=14, d=14, h=2"),
    ] {
        let message = Geometry::new(n, k, d, h).unwrap_err().to_string();
        assert!(message.contains(rule) && message.ends_with(suggestion), "{message}");
    }
}

#[test]
fn every_suggestion_is_valid() {
    let values = [0, 1, 2, 3, 7, 16, 100, 254, 255, usize::MAX];
    let options = || values.map(Some).into_iter().chain([None]);
    for (n, k, d, h) in iproduct!(values, options(), options(), options()) {
        let g = Geometry::with_defaults(n, k, d, h).unwrap_or_else(|error| error.suggestion());
        assert_eq!(Geometry::new(g.n(), g.k(), g.d(), g.h()), Ok(g));
    }
}

#[test]
fn defaults_follow_the_number_of_disks_and_the_given_values() {
    for ((n, k, d, h), expected) in [
        ((2, None, None, None), (1, 1, 1)),
        ((3, None, None, None), (2, 2, 1)),
        ((4, None, None, None), (2, 2, 2)),
        ((5, None, None, None), (2, 3, 2)),
        ((8, None, None, None), (5, 6, 2)),
        ((14, None, None, None), (11, 12, 2)),
        ((15, None, None, None), (12, 12, 2)),
        ((8, Some(6), None, None), (6, 6, 2)),
        ((8, None, Some(7), None), (5, 7, 1)),
        ((8, None, None, Some(3)), (5, 5, 3)),
    ] {
        let g = Geometry::with_defaults(n, k, d, h).unwrap();
        assert_eq!((g.k(), g.d(), g.h()), expected, "n={n}");
    }
}

#[test]
fn wrong_nodes_and_lengths_are_refused() {
    let code = code((4, 2, 2, 2), 3);
    let length = |expected, actual| Err(CodeError::Length { expected, actual });
    assert_eq!(Code::new(code.geometry(), 0).unwrap_err(), CodeError::SymbolSize(0));
    assert!(Code::new(code.geometry(), usize::MAX).is_err());
    assert_eq!(code.encode(&[0; 11], &mut [0; 12]), length(12, 11));
    assert_eq!(code.fill_in(&[(0, &[0; 6]), (1, &[0; 3])], &mut []), length(6, 3));
    assert_eq!(code.fill_in(&[], &mut []), Err(CodeError::TooFewNodes { have: 0, need: 2 }));
    assert_eq!(code.plan_repair(&[4], &[0, 1]).unwrap_err(), CodeError::Node(4));
    assert_eq!(code.plan_repair(&[1], &[0, 1]).unwrap_err(), CodeError::Node(1));
    assert_eq!(code.plan_repair(&[], &[0, 1]).unwrap_err(), CodeError::NothingLost);
    assert_eq!(code.plan_symbol(2, 2, &[0, 1]).unwrap_err(), CodeError::Symbol(2));
}

#[test]
fn missing_repeated_and_short_messages_are_refused() {
    let stripe = Stripe::random((6, 3, 4, 2), 1);
    let plan = stripe.code.plan_repair(&[0, 1], &[2, 3, 4, 5]).unwrap();
    let sent = stripe.repair(&plan).downloads;
    let download = |messages: &[_]| plan.newcomer(0).unwrap().download(messages);
    let mut mine = addressed_to(0, &sent);
    assert_eq!(download(&mine).unwrap().0.exchange(&[]), Err(CodeError::Messages(0)));
    assert_eq!(download(&mine[1..]).unwrap_err(), CodeError::Messages(0));
    assert_eq!(download(&addressed_to(1, &sent)).unwrap_err(), CodeError::Messages(0));
    mine[0].payload.pop();
    assert_eq!(download(&mine).unwrap_err(), CodeError::Length { expected: 64, actual: 63 });
    mine[0] = mine[1].clone();
    assert_eq!(download(&mine).unwrap_err(), CodeError::Messages(0));
    assert!(plan.helper(0).is_err() && plan.newcomer(2).is_err());
    assert!(plan.helper(2).unwrap().send(&[0; 5]).is_err());
}
