// Numbers distinct values in order of appearance. The results are each row's number, and each number's first row.
#pragma once

#include <vector>

#include "arrays.hpp"

namespace mglm::MGLM_MODULE {

INLINE std::uint64_t mixed(std::uint64_t word) {
    word = (word ^ word >> 29) * 0x9e3779b97f4a7c15;
    return word ^ word >> 32;
}

// An open hash table, which is kept so empty that a look-up nearly always ends at its first slot.
class Dictionary {
   public:
    std::vector<Key> firsts;

    // Rows with one word have the same value if `same` says so of the earlier row.
    template <class Same>
    INLINE std::int32_t code(std::uint64_t word, Size row, Same same) {
        for (std::size_t at = mixed(word);; ++at) {
            Slot& slot = slots[at & mask];
            if (slot.code < 0) return added(slot, word, row);
            if (slot.word == word && same(firsts[slot.code])) return slot.code;
        }
    }

   private:
    struct Slot {
        std::uint64_t word = 0;
        std::int32_t code = -1;
    };
    std::size_t mask = 4095;
    std::vector<Slot> slots = std::vector<Slot>(mask + 1);

    std::int32_t added(Slot& empty, std::uint64_t word, Size row) {
        const auto code = static_cast<std::int32_t>(firsts.size());
        empty = {word, code};
        firsts.push_back(row);
        if (2 * firsts.size() > mask) {
            mask = 2 * mask + 1;
            std::vector<Slot> more(mask + 1);
            for (const Slot& slot : slots) {
                if (slot.code < 0) continue;
                std::size_t at = mixed(slot.word);
                while (more[at & mask].code >= 0) ++at;
                more[at & mask] = slot;
            }
            slots.swap(more);
        }
        return code;
    }
};

template <class Code>
std::pair<nb::object, nb::object> numbered(Size rows, Code code) {
    require(rows >= 0 && rows < std::numeric_limits<std::int32_t>::max(), "there are too many rows, or no offsets");
    const auto codes = Out<std::int32_t>::empty(rows);
    Dictionary dictionary;
    {
        const Unlocked unlocked;
        for (Size row = 0; row < rows; ++row) codes.data[row] = code(dictionary, row);
    }
    const auto firsts = Out<Key>::empty(dictionary.firsts.size());
    std::copy(dictionary.firsts.begin(), dictionary.firsts.end(), firsts.data);
    return {codes.array, firsts.array};
}

// Strings as Arrow holds them. Up to seven bytes and their count fit in a word, which then stands for them exactly.
template <class Offset>
auto number_strings(const In<std::uint8_t>& text, const In<Offset>& ends) {
    const std::uint8_t* bytes = text.data();
    const Offset* offsets = ends.data();
    const Size size = length(text);
    const auto part = [=](Size start, Size width) {
        std::uint64_t word = 0;
        if (start + 8 <= size) {
            std::memcpy(&word, bytes + start, 8);
        } else {
            for (Size i = 0; i < width; ++i)
                word |= static_cast<std::uint64_t>(bytes[start + i]) << static_cast<unsigned>(8 * i);
        }
        return word & ((1ULL << static_cast<unsigned>(8 * width)) - 1);
    };
    return numbered(length(ends) - 1, [=](Dictionary& known, Size row) {
        const Size start = offsets[row], stop = offsets[row + 1];
        if (start < 0 || stop < start || stop > size) throw std::out_of_range("an offset is out of range");
        const Size width = stop - start;
        if (width <= 7)
            return known.code(part(start, width) | static_cast<std::uint64_t>(width) << 56, row,
                              [](Key) { return true; });
        auto word = static_cast<std::uint64_t>(width);
        for (Size at = start; at < stop; at += 7) word = mixed(word) ^ part(at, std::min<Size>(stop - at, 7));
        return known.code(word | 1ULL << 63, row, [=](Key other) {
            return offsets[other + 1] - offsets[other] == width &&
                   std::memcmp(bytes + offsets[other], bytes + start, width) == 0;
        });
    });
}

}  // namespace mglm::MGLM_MODULE
