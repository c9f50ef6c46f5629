//! Dense matrices and Gauss-Jordan elimination.

use super::field::Field;

pub type Matrix<F> = Vec<Vec<F>>;

pub fn sum<F: Field>(terms: impl IntoIterator<Item = F>) -> F {
    terms.into_iter().fold(F::of(0), F::add)
}

pub fn apply<F: Field>(matrix: &Matrix<F>, vector: &[F]) -> Vec<F> {
    matrix.iter().map(|row| sum(row.iter().zip(vector).map(|(a, b)| a.mul(*b)))).collect()
}

/// Panics if the matrix is singular, which would refute the paper.
pub fn invert<F: Field>(matrix: &Matrix<F>) -> Matrix<F> {
    let (size, zero) = (matrix.len(), F::of(0));
    let mut rows = matrix.clone();
    for (at, row) in rows.iter_mut().enumerate() {
        assert_eq!(row.len(), size, "as many unknowns as equations");
        row.extend((0..size).map(|column| F::of(u8::from(column == at))));
    }
    for column in 0..size {
        let pivot = (column..size).find(|&row| rows[row][column] != zero).expect("nonsingular");
        rows.swap(column, pivot);
        let scale = rows[column][column].inv();
        rows[column].iter_mut().for_each(|entry| *entry = entry.mul(scale));
        let pivot: Vec<(usize, F)> =
            rows[column].iter().copied().enumerate().filter(|(_, entry)| *entry != zero).collect();
        for (at, row) in rows.iter_mut().enumerate() {
            let factor = row[column].neg();
            if at != column && factor != zero {
                pivot.iter().for_each(|&(j, entry)| row[j] = row[j].add(factor.mul(entry)));
            }
        }
    }
    rows.into_iter().map(|row| row[size..].to_vec()).collect()
}
