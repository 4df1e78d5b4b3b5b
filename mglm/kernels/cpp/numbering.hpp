// Numbers the distinct strings of a column in their order of appearance, which makes it a factor.
#pragma once

#include <vector>

#include "arrays.hpp"

namespace mglm::MGLM_MODULE {

// Return a 64-bit word with its bits scrambled, so that similar words get unlike hashes.
// This is a multiplicative hash between two xor-shifts. The multiplier is 2⁶⁴ divided by the golden ratio.
INLINE std::uint64_t scramble(std::uint64_t word) {
    constexpr std::uint64_t GOLDEN_MULTIPLIER = 0x9e3779b97f4a7c15;
    word = (word ^ (word >> 29)) * GOLDEN_MULTIPLIER;
    return word ^ (word >> 32);
}

// The distinct values seen so far, each with its code: 0, 1, 2, … in order of appearance.
// It is a hash table with linear probing. It is kept at most half full, so a look-up tries few slots on average.
class Dictionary {
   public:
    // For each code, the first row that had that value.
    std::vector<std::int64_t> first_rows;

    // Return the code of the value in `row`, and give the value the next code if it is new.
    //
    // `fingerprint` must be equal for equal values. Unequal values may share one too, so `equals_row(earlier_row)` is
    // asked whether this row's value really is that of an earlier row.
    template <class EqualsRow>
    INLINE std::int32_t code_of(std::uint64_t fingerprint, Size row, EqualsRow equals_row) {
        for (std::size_t position = scramble(fingerprint);; ++position) {
            Slot& slot = slots[position & position_mask];
            if (slot.is_empty()) return insert(slot, fingerprint, row);
            if (slot.fingerprint == fingerprint && equals_row(first_rows[slot.code])) return slot.code;
        }
    }

   private:
    // One entry of the hash table.
    struct Slot {
        std::uint64_t fingerprint = 0;
        std::int32_t code = -1;

        bool is_empty() const { return code < 0; }
    };

    // The number of slots is always a power of two, so `position & position_mask` wraps a position round the table.
    static constexpr std::size_t N_INITIAL_SLOTS = 4096;
    std::size_t position_mask = N_INITIAL_SLOTS - 1;
    std::vector<Slot> slots = std::vector<Slot>(N_INITIAL_SLOTS);

    // Put a new value, first seen in `row`, into an empty slot, and return its code. A half-full table grows.
    std::int32_t insert(Slot& empty_slot, std::uint64_t fingerprint, Size row) {
        const auto code = static_cast<std::int32_t>(first_rows.size());
        empty_slot = {fingerprint, code};
        first_rows.push_back(row);
        if (2 * first_rows.size() > position_mask) double_slots();
        return code;
    }

    // Move every entry to a hash table of twice the size.
    void double_slots() {
        position_mask = 2 * position_mask + 1;
        std::vector<Slot> new_slots(position_mask + 1);
        for (const Slot& slot : slots) {
            if (slot.is_empty()) continue;
            std::size_t position = scramble(slot.fingerprint);
            while (!new_slots[position & position_mask].is_empty()) ++position;
            new_slots[position & position_mask] = slot;
        }
        slots.swap(new_slots);
    }
};

// A 64-bit word holds this many bytes of text. Its top byte holds a short string's length, or marks a long string.
constexpr Size TEXT_BYTES_PER_WORD = 7;

// A column of strings as Arrow holds it: row r is the `bytes` from `offsets[r]` up to `offsets[r + 1]`.
template <class Offset>
struct StringColumn {
    const std::uint8_t* bytes;
    Size n_bytes;
    const Offset* offsets;

    // Return the `width` bytes from byte `start` as one word, whose other bytes are zero. `width` is at most seven.
    INLINE std::uint64_t word_at(Size start, Size width) const {
        std::uint64_t word = 0;
        // It is quickest to read eight bytes at once, which is safe except at the very end of the text.
        if (start + 8 <= n_bytes) {
            std::memcpy(&word, bytes + start, 8);
        } else {
            for (Size i = 0; i < width; ++i) {
                word |= static_cast<std::uint64_t>(bytes[start + i]) << static_cast<unsigned>(8 * i);
            }
        }
        const std::uint64_t wanted_bits = (1ULL << static_cast<unsigned>(8 * width)) - 1;
        return word & wanted_bits;
    }

    // Return the code of a row's string in the `dictionary`, which learns the string if it is new.
    //
    // A string of up to seven bytes fits in one word with its length, so that fingerprint stands for it exactly. A
    // longer string is hashed seven bytes at a time, and is compared in full with any string that has the same hash.
    INLINE std::int32_t code_of(Size row, Dictionary& dictionary) const {
        // The top bit keeps the hashes of long strings apart from the words of short ones.
        constexpr std::uint64_t LONG_STRING_MARK = 1ULL << 63;

        const Size start = offsets[row];
        const Size stop = offsets[row + 1];
        if (start < 0 || stop < start || stop > n_bytes) throw std::out_of_range("an offset is out of range");
        const Size width = stop - start;

        if (width <= TEXT_BYTES_PER_WORD) {
            const std::uint64_t length_mark = static_cast<std::uint64_t>(width) << 56;
            return dictionary.code_of(word_at(start, width) | length_mark, row, [](Size) { return true; });
        }

        auto hash = static_cast<std::uint64_t>(width);
        for (Size position = start; position < stop; position += TEXT_BYTES_PER_WORD) {
            hash = scramble(hash) ^ word_at(position, std::min(stop - position, TEXT_BYTES_PER_WORD));
        }
        return dictionary.code_of(hash | LONG_STRING_MARK, row, [&](Size other_row) {
            const Size other_start = offsets[other_row];
            const Size other_width = offsets[other_row + 1] - other_start;
            return other_width == width && std::memcmp(bytes + other_start, bytes + start, width) == 0;
        });
    }
};

// Number the distinct strings of a column 0, 1, 2, … in their order of appearance.
//
// Row r is the bytes of `text` from `offsets[r]` up to `offsets[r + 1]`, as in Arrow. The result is a pair: each row's
// code, and each code's first row. Reference: Arrow's `dictionary_encode`. The caller is in io/frames/numbering.py.
template <class Offset>
std::pair<nb::object, nb::object> number_strings(const InputArray<std::uint8_t>& text,
                                                 const InputArray<Offset>& offsets) {
    const Size n_rows = length(offsets) - 1;
    require(n_rows >= 0 && n_rows < MAX_KEYS, "there are too many rows, or no offsets");
    const StringColumn<Offset> strings{text.data(), length(text), offsets.data()};

    const auto codes = OutputArray<std::int32_t>::empty(n_rows);
    Dictionary dictionary;
    {
        const ReleasedGil released;
        for (Size row = 0; row < n_rows; ++row) codes.data[row] = strings.code_of(row, dictionary);
    }

    const auto first_rows = OutputArray<std::int64_t>::empty(dictionary.first_rows.size());
    std::copy(dictionary.first_rows.begin(), dictionary.first_rows.end(), first_rows.data);
    return {codes.array, first_rows.array};
}

}  // namespace mglm::MGLM_MODULE
