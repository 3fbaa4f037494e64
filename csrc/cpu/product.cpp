// The matrix product, by blocks that stay in the cache (Goto and van de Geijn, 2008).
//
// A rough product packs two bfloat16 numbers from different depths into each float, and is
// otherwise the same.
#include <algorithm>
#include <vector>

#include "cpu/kernels.h"
#include "cpu/parallel.h"
#include "cpu/tile.h"

namespace drdm::DRDM_KERNELS {
namespace {

constexpr int kDepth = 256;  // packed numbers of a line in one block
constexpr int kRoom =
    kDepth + kLanes;  // for such a line, so that lines spread over the cache's sets
constexpr int64_t kMostRows = 320, kMostColumns = 1024;  // of one task
constexpr int kCacheLine = 16;                           // floats

int64_t groups_of(int64_t size, int64_t count) { return (count + size - 1) / size; }

// Up to `count` of a factor's lines from `first` on, at up to `depths` depths from `from` on.
Lines part_of(Lines whole, int64_t first, int64_t count, int64_t from, int64_t depths) {
  whole.data += whole.contiguous_lines ? first * whole.stride + from : from * whole.stride + first;
  whole.lines = std::clamp<int64_t>(whole.lines - first, 0, count);
  whole.depth = std::clamp<int64_t>(whole.depth - from, 0, depths);
  return whole;
}

// Asks for a block's memory a little at a time, while the block before it is multiplied.
class Prefetcher {
 public:
  Prefetcher(const Lines& block, int64_t turns)
      : run_(block.data),
        stride_(block.stride),
        runs_(block.contiguous_lines ? block.lines : block.depth),
        length_(block.contiguous_lines ? block.depth : block.lines),
        each_(groups_of(turns, runs_ * (length_ / kCacheLine + 1))) {}

  DRDM_INLINE void turn() {
    for (int64_t k = 0; k < each_ && runs_ > 0; ++k) {
      __builtin_prefetch(run_ + at_, 0, 2);
      at_ += kCacheLine;
      if (at_ > length_) at_ = 0, run_ += stride_, --runs_;
    }
  }

 private:
  const float* run_;
  int64_t stride_, runs_, length_, each_, at_ = 0;
};

// A block of a factor, read a strip of packed numbers at a time.
template <bool kRough>
struct Block : Lines {
  const int packed = int(kRough ? (depth + 1) / 2 : depth);  // the depth that is left

  // Of one line, from the packed depth k on. The lines must be contiguous.
  DRDM_INLINE Strip along(int64_t line, int k) const {
    const float* p = data + line * stride + k;
    const Strip first = load_strip(p, clamped(packed - k, kTileRows));
    if constexpr (!kRough) return first;
    return paired(first, load_strip(p + packed, clamped(depth - packed - k, kTileRows)));
  }

  // Of the lines from this one on, at the packed depth k. The depths must be contiguous.
  DRDM_INLINE Strip across(int64_t line, int k) const {
    const float* p = data + k * stride + line;
    const int count = clamped(lines - line, kTileRows);
    const Strip first = load_strip(p, count);
    if constexpr (!kRough) return first;
    return paired(first, load_strip(p + packed * stride, k + packed < depth ? count : 0));
  }

  // The first kTileRows lines from this one on, as a tile.
  void pack_tile(int64_t line, Strip* tile) const {
    if (!contiguous_lines) {
      for (int k = 0; k < packed; ++k) tile[k] = across(line, k);
      return;
    }
    for (int k = 0; k < packed; k += kTileRows) {
      Strip strips[kTileRows];
      for (int i = 0; i < kTileRows; ++i) {
        strips[i] = line + i < lines ? along(line + i, k) : Strip{};
      }
      transpose(strips, tile + k);
    }
  }

  // All the lines, kRoom apart. There must be room for whole tiles of them.
  void pack_rows(float* rows) const {
    for (int64_t line = 0; line < lines; line += contiguous_lines ? 1 : kTileRows) {
      for (int k = 0; k < packed; k += kTileRows) {
        if (contiguous_lines) {
          store_strip(rows + line * kRoom + k, along(line, k));
          continue;
        }
        Strip strips[kTileRows], turned[kTileRows];
        for (int j = 0; j < kTileRows; ++j) {
          strips[j] = k + j < packed ? across(line, k + j) : Strip{};
        }
        transpose(strips, turned);
        for (int i = 0; i < kTileRows; ++i) store_strip(rows + (line + i) * kRoom + k, turned[i]);
      }
    }
  }
};

template <bool kRough>
void multiply_task(const Product& p) {
  constexpr int64_t kStep = kRough ? 2 * kDepth : kDepth;
  thread_local std::vector<Strip> room(kMostRows * kRoom / kTileRows);
  float* rows = reinterpret_cast<float*>(room.data());
  const int64_t height = p.left.lines, width = p.right.lines;
  for (int64_t from = 0; from < p.left.depth; from += kStep) {
    const Block<kRough> left{part_of(p.left, 0, height, from, kStep)};
    const Block<kRough> right{part_of(p.right, 0, width, from, kStep)};
    left.pack_rows(rows);
    Prefetcher next_left(part_of(p.left, 0, height, from + kStep, kStep),
                         height * groups_of(kTileRows, width));
    for (int64_t col = 0; col < width; col += kTileRows) {
      Strip tile[kDepth];
      right.pack_tile(col, tile);
      const bool last = col + kTileRows >= width;
      const int64_t next_col = last ? 0 : col + kTileRows;
      Prefetcher next_right(part_of(p.right, next_col, kTileRows, from + last * kStep, kStep),
                            height);
      const int count = clamped(width - col, kTileRows);
      const bool adds = p.adds || from > 0;
      const auto done = [&](int i, const Strip& sum) __attribute__((always_inline)) {
        float* out = p.out + i * p.out_stride + col;
        store_strip(out, adds ? load_strip(out, count) + sum : sum, count);
        for (int k = 0; k < kTileRows; k += kCacheLine) {
          __builtin_prefetch(out + (last ? -col : kTileRows) + k + kCacheLine - 1, 0, 2);
        }
        next_left.turn();
        next_right.turn();
      };
      const Factor factor{rows, kRoom, 1, int(height), left.packed};
      if constexpr (kRough) {
        multiply(factor, PairedStrips{tile}, done);
      } else {
        multiply(factor, tile, done);
      }
    }
  }
}

// The least size that cuts `count` into so many parts, in whole tiles.
int64_t share_of(int64_t count, int64_t parts) {
  return groups_of(kTileRows, groups_of(parts, count)) * kTileRows;
}

}  // namespace

// Each entry is summed in the order of the depths, so the cut into tasks changes no result.
void product(const Product& p, int threads) {
  const int64_t rows = p.left.lines, cols = p.right.lines, depth = p.left.depth;
  int64_t down = groups_of(kMostRows, rows), across = groups_of(kMostColumns, cols);
  while (down * across % threads && down * across < 4 * threads) {
    ++(rows / down > cols / across ? down : across);
  }
  const int64_t height = share_of(rows, down), width = share_of(cols, across);
  parallel_for(down * across, threads, [&](int64_t task) {
    const int64_t row = task % down * height, col = task / down * width;
    if (row >= rows || col >= cols) return;
    Product part = p;
    part.left = part_of(p.left, row, height, 0, depth);
    part.right = part_of(p.right, col, width, 0, depth);
    part.out += row * p.out_stride + col;
    p.rough&& has_bfloat16() ? multiply_task<kHasPairs>(part) : multiply_task<false>(part);
  });
}

}  // namespace drdm::DRDM_KERNELS
