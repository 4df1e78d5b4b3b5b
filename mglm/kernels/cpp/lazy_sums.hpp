// Any number of weighted cross-products by key, from one pass over lazy columns.
//
// Reference: `cross_product_of_pieces` in design/products.py. The caller is `Summation` in design/summation.py.
#pragma once
#include "lazy_arithmetic.hpp"

namespace mglm::MGLM_MODULE {

// A part of a model matrix: a key for each row, or none; and numeric columns, of which there is at least one.
struct LazyPiece {
    std::optional<LazyKeys> keys;
    std::vector<Lazy> columns;

    Size n_keys() const { return keys ? keys->n_keys : 1; }
    Size n_columns() const { return static_cast<Size>(columns.size()); }
};

// Where the sums of one column go. That for the keys (j, k) is at `first[j·strides[0] + k·strides[1]]`.
struct Destination {
    double* first;
    std::array<Size, 2> strides;
    double factor;
};

// One lazy column, with all the places that want its sums.
struct SummedColumn {
    Size value;
    std::array<Size, 2> factors;  // Two values whose product it is. So that product need never be stored.
    std::vector<Destination> destinations;
};

// The columns that are summed by the same keys, of which there may be none, one or two. A *cell* is a pair of keys.
struct SumsByKeys {
    std::vector<Size> key_values;
    std::array<Size, 2> n_keys{1, 1};
    std::vector<SummedColumn> columns;

    Size n_cells() const { return n_keys[0] * n_keys[1]; }
};

// Write j·strides[0] + k·strides[1] to `positions`, for each row's keys (j, k). They are the first `n_keys` inputs.
template <class Position>
INLINE void find_positions(const StripWork& work, Size n_keys, std::array<Size, 2> strides,
                           Strip<Position>& positions) {
    const Strip<Key>& first = work.inputs[0]->keys;
    const Strip<Key>& second = work.inputs[n_keys - 1]->keys;
    const auto first_stride = static_cast<Position>(strides[0]);
    const auto second_stride = static_cast<Position>(n_keys == 2 ? strides[1] : 0);
    for (Size i = 0; i < STRIP; ++i) positions[i] = first[i] * first_stride + second[i] * second_stride;
}

// The sums that one pass is to make. Each request returns an array at once, which `run` then fills.
class Summation {
   public:
    explicit Summation(Size n_rows) : n_rows(n_rows), program(n_rows) {}

    // Ask for PᵀWQ, where P and Q are the matrices that two pieces stand for, and W has the `weights` on its diagonal.
    //
    // The result is (left keys × left columns, right keys × right columns). But if the pieces `share_keys`, that matrix
    // is block diagonal, and only its blocks are returned, as (keys, left columns, right columns).
    nb::object cross_product(const LazyPiece& left, const LazyPiece& right, const Lazy& weights, bool share_keys) {
        require(!share_keys || left.n_keys() == right.n_keys(), "the pieces do not share their keys");
        const Size width = (share_keys ? 1 : right.n_keys()) * right.n_columns();
        require(left.n_keys() * left.n_columns() * width <= MAX_KEYS, "there are too many keys");
        const auto out = share_keys ? OutputArray<>::zeros(left.n_keys(), left.n_columns(), width)
                                    : OutputArray<>::zeros(left.n_keys() * left.n_columns(), width);
        results.push_back(out.array);

        std::vector<const LazyKeys*> keys;
        std::array<Size, 2> strides{};
        if (left.keys) {
            strides[keys.size()] = left.n_columns() * width;
            keys.push_back(&*left.keys);
        }
        if (right.keys && !share_keys) {
            strides[keys.size()] = right.n_columns();
            keys.push_back(&*right.keys);
        }
        SumsByKeys& sums = sums_by(keys);
        for (Size a = 0; a < left.n_columns(); ++a) {
            for (Size b = 0; b < right.n_columns(); ++b) {
                const Lazy product = multiply(weights, multiply(left.columns[a], right.columns[b]));
                column_in(sums, product).destinations.push_back({out.data + a * width + b, strides, product.factor});
            }
        }
        return out.array;
    }

    // Make the pass, and fill all the results. This is done once.
    void run() {
        // With fewer rows to a cell than this, a table of its own would cost more to set up than it saves.
        constexpr Size MIN_ROWS_PER_PACKED_CELL = 16;
        // Fewer columns are added as quickly one at a time.
        constexpr std::size_t MIN_PACKED_COLUMNS = 3;
        for (const auto& [key_values, sums] : sums_by_keys) {
            const bool packs =
                sums.columns.size() >= MIN_PACKED_COLUMNS && sums.n_cells() * MIN_ROWS_PER_PACKED_CELL <= n_rows;
            for (std::size_t k = 0; k < sums.columns.size(); ++k) {
                if (key_values.empty()) {
                    add_total(sums.columns[k]);
                } else if (!packs) {
                    add_scattered(sums, sums.columns[k]);
                } else if (k % N_PACKED == 0) {
                    add_packed(sums, k, std::min(N_PACKED, sums.columns.size() - k));
                }
            }
        }
        program.run();
        for (const auto& finish : finishing_steps) finish();
    }

   private:
    // So many columns are summed together, since a cell's totals then fill one cache line.
    static constexpr std::size_t N_PACKED = 8;
    struct alignas(CACHE_LINE_BYTES) PackedTotals : std::array<double, N_PACKED> {};

    Size n_rows;
    Program program;
    std::map<std::vector<Size>, SumsByKeys> sums_by_keys;
    std::vector<nb::object> results;                     // These stay alive until they have been filled.
    std::vector<std::function<void()>> finishing_steps;  // They copy running totals into the results.

    // Return the sums by these keys, which are new if nothing has been asked of those keys yet.
    SumsByKeys& sums_by(const std::vector<const LazyKeys*>& keys) {
        SumsByKeys sums;
        for (const LazyKeys* key : keys) {
            sums.n_keys[sums.key_values.size()] = key->n_keys;
            sums.key_values.push_back(program.value_of(key->column));
        }
        return sums_by_keys.try_emplace(sums.key_values, sums).first->second;
    }

    // Return a column's entry among some `sums`. Columns that differ only in their factor share an entry.
    SummedColumn& column_in(SumsByKeys& sums, const Lazy& column) {
        const Size value = program.value_of(column);
        for (SummedColumn& known : sums.columns) {
            if (known.value == value) return known;
        }
        const bool is_product = column.step->operation.name == "multiply";
        const Size first = is_product ? program.value_of(column.step->inputs[0]) : value;
        const Size second = program.value_of(is_product ? column.step->inputs[1] : constant(1));
        return sums.columns.emplace_back(SummedColumn{value, {first, second}, {}});
    }

    // Have a column added up over all rows. Each lane keeps a total of its own until the end.
    void add_total(const SummedColumn& column) {
        const auto totals = std::make_shared<LaneArray>();
        program.add_consumer({column.factors[0], column.factors[1]}, [totals](const StripWork& work) {
            const double* a = work.inputs[0]->values.data();
            const double* b = work.inputs[1]->values.data();
            // Several partial sums keep the additions from waiting for one another.
            std::array<Real, 4> parts{};
            if (work.n_rows == STRIP) {
                for (Size i = 0; i < STRIP; i += 4 * LANES) {
#pragma GCC unroll 4
                    for (Size k = 0; k < 4; ++k) parts[k] += load(a + i + k * LANES) * load(b + i + k * LANES);
                }
            } else {
                for (Size i = 0; i < work.n_rows; i += LANES) {
                    parts[0] +=
                        load(a + i, work.n_rows - i, /*padding=*/0) * load(b + i, work.n_rows - i, /*padding=*/0);
                }
            }
            store(totals->data(), load(totals->data()) + ((parts[0] + parts[1]) + (parts[2] + parts[3])));
        });
        finishing_steps.emplace_back([totals, &column] {
            for (const Destination& to : column.destinations) *to.first = to.factor * sum_lanes(from_lanes(*totals));
        });
    }

    // Have a column added up by its keys one row at a time, straight into each result that wants it.
    void add_scattered(const SumsByKeys& sums, const SummedColumn& column) {
        const auto n_keys = static_cast<Size>(sums.key_values.size());
        std::vector<Size> inputs = sums.key_values;
        inputs.push_back(column.value);
        for (const Destination& destination : column.destinations) {
            program.add_consumer(inputs, [n_keys, destination](const StripWork& work) {
                const auto [totals, strides, factor] = destination;
                Strip<Key> positions;
                find_positions(work, n_keys, strides, positions);
                const double* values = work.inputs[n_keys]->values.data();
                const Size n_in_strip = work.n_rows;
#pragma GCC unroll 4
                for (Size i = 0; i < n_in_strip; ++i) totals[positions[i]] += factor * values[i];
            });
        }
    }

    // Have `n_columns` columns, from number `first`, added up together. A row then updates a whole vector of totals.
    void add_packed(const SumsByKeys& sums, std::size_t first, std::size_t n_columns) {
        const auto n_keys = static_cast<Size>(sums.key_values.size());
        std::vector<Size> inputs = sums.key_values;
        // The last column is repeated to fill the vectors.
        for (std::size_t k = 0; k < N_PACKED; ++k) {
            for (const Size factor : sums.columns[first + std::min(k, n_columns - 1)].factors) inputs.push_back(factor);
        }

        // The lanes beyond the last row go to a spare cell.
        const Size spare_cell = sums.n_cells();
        const auto totals = std::make_shared<std::vector<PackedTotals>>(spare_cell + 1);
        program.add_consumer(inputs, [=, strides = std::array<Size, 2>{sums.n_keys[1], 1}](const StripWork& work) {
            Strip<Key> cells;
            find_positions(work, n_keys, strides, cells);
            std::fill(cells.begin() + work.n_rows, cells.end(), static_cast<Key>(spare_cell));
            for (Size k = 0; k < static_cast<Size>(n_columns); k += LANES) {
                add_to_cells(work.inputs + n_keys + 2 * k, cells, totals->data(), k);
            }
        });

        finishing_steps.emplace_back([=, &sums] {
            for (std::size_t k = 0; k < n_columns; ++k) {
                for (const Destination& to : sums.columns[first + k].destinations) {
                    const PackedTotals* cell = totals->data();
                    for (Size i = 0; i < sums.n_keys[0]; ++i) {
                        for (Size j = 0; j < sums.n_keys[1]; ++j, ++cell) {
                            to.first[i * to.strides[0] + j * to.strides[1]] = to.factor * (*cell)[k];
                        }
                    }
                }
            }
        });
    }

    // Add a strip of LANES columns, each given as two `factors`, to the `totals` of each row's cell, from number
    // `first` on. A transpose turns vectors that hold one column of several rows into vectors that hold several columns
    // of one row.
    static INLINE void add_to_cells(Slot* const* factors, const Strip<Key>& cells, PackedTotals* totals, Size first) {
        std::array<const double*, 2 * LANES> strips{};
        for (Size k = 0; k < 2 * LANES; ++k) strips[k] = factors[k]->values.data();
        for (Size i = 0; i < STRIP; i += LANES) {
            std::array<Real, LANES> square;
#pragma GCC unroll 8
            for (Size k = 0; k < LANES; ++k) square[k] = load(strips[2 * k] + i) * load(strips[2 * k + 1] + i);
            transpose(square.data());
#pragma GCC unroll 8
            for (Size lane = 0; lane < LANES; ++lane) {
                double* const total = totals[cells[i + lane]].data() + first;
                store(total, load(total) + square[lane]);
            }
        }
    }
};

}  // namespace mglm::MGLM_MODULE
