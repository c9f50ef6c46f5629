//! ISA-L's Reed-Solomon, loaded at run time so that nothing needs it to build.

use std::ffi::c_int;

use libloading::Library;

pub const LIBRARY: &str = "libisal.so.2";
/// The bytes of table that ISA-L expands each coefficient to.
const TABLE: usize = 32;

type Cauchy = unsafe extern "C" fn(*mut u8, c_int, c_int);
type Invert = unsafe extern "C" fn(*mut u8, *mut u8, c_int) -> c_int;
type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

pub struct Isal {
    cauchy: Cauchy,
    invert: Invert,
    init_tables: InitTables,
    encode_data: EncodeData,
    _library: Library,
}

/// A matrix in the form that ISA-L multiplies by.
pub struct Tables<'a> {
    isal: &'a Isal,
    columns: usize,
    bytes: Vec<u8>,
}

impl Isal {
    pub fn load() -> Result<Self, libloading::Error> {
        // SAFETY: loading ISA-L has no preconditions, the types are those in `erasure_code.h`,
        // and the functions are kept together with their library.
        unsafe {
            let library = Library::new(LIBRARY)?;
            Ok(Self {
                cauchy: *library.get("gf_gen_cauchy1_matrix")?,
                invert: *library.get("gf_invert_matrix")?,
                init_tables: *library.get("ec_init_tables")?,
                encode_data: *library.get("ec_encode_data")?,
                _library: library,
            })
        }
    }

    pub fn encoder(&self, n: usize, k: usize) -> Tables<'_> {
        self.tables(k, &self.generator(n, k)[k * k..])
    }

    /// Gives the `wanted` data nodes from the k `known` nodes.
    pub fn decoder(&self, n: usize, known: &[usize], wanted: &[usize]) -> Tables<'_> {
        let k = known.len();
        let rows = |matrix: &[u8], rows: &[usize]| -> Vec<u8> {
            rows.iter().flat_map(|row| &matrix[row * k..][..k]).copied().collect()
        };
        let (mut matrix, mut inverse) = (rows(&self.generator(n, k), known), vec![0; k * k]);
        // SAFETY: both matrices are k by k.
        let status = unsafe { (self.invert)(matrix.as_mut_ptr(), inverse.as_mut_ptr(), int(k)) };
        assert_eq!(status, 0, "any k rows of the generator are independent");
        self.tables(k, &rows(&inverse, wanted))
    }

    fn generator(&self, n: usize, k: usize) -> Vec<u8> {
        assert!(k <= n);
        let mut matrix = vec![0; n * k];
        // SAFETY: the matrix is n by k.
        unsafe { (self.cauchy)(matrix.as_mut_ptr(), int(n), int(k)) };
        matrix
    }

    fn tables(&self, columns: usize, matrix: &[u8]) -> Tables<'_> {
        let (rows, mut bytes) = (matrix.len() / columns, vec![0; TABLE * matrix.len()]);
        // SAFETY: there is room for a table for each of the matrix's coefficients.
        unsafe { (self.init_tables)(int(columns), int(rows), matrix.as_ptr(), bytes.as_mut_ptr()) };
        Tables { isal: self, columns, bytes }
    }
}

impl Tables<'_> {
    /// Multiplies by `ec_encode_data`, which picks ISA-L's best kernel for this CPU. `output`
    /// gets one shard for each row, end to end.
    pub fn apply(&self, sources: &[&[u8]], output: &mut [u8]) {
        let (len, rows) = (sources[0].len(), self.bytes.len() / TABLE / self.columns);
        assert!(sources.len() == self.columns && sources.iter().all(|s| s.len() == len));
        assert_eq!(output.len(), rows * len);
        let sources: Vec<_> = sources.iter().map(|source| source.as_ptr()).collect();
        let targets: Vec<_> = output.chunks_mut(len).map(|target| target.as_mut_ptr()).collect();
        let (len, columns, rows) = (int(len), int(self.columns), int(rows));
        let tables = self.bytes.as_ptr();
        // SAFETY: the counts and lengths of the buffers were checked above.
        unsafe {
            (self.isal.encode_data)(len, columns, rows, tables, sources.as_ptr(), targets.as_ptr());
        }
    }
}

fn int(value: usize) -> c_int {
    value.try_into().expect("ISA-L takes sizes as C ints")
}
