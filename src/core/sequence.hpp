#pragma once

#include <algorithm>
#include <cstddef>
#include <initializer_list>
#include <iterator>
#include <vector>

namespace ipf::impl {

/// A list of whole numbers, kept as evenly spaced runs. A regular one takes no more memory for being long.
template <class Whole>
class Sequence {
 public:
  /// The entries from `begin` to `end` are first, first + step, and so on.
  struct Run {
    std::size_t begin, end;
    long first, step;

    [[nodiscard]] long at(std::size_t index) const { return first + step * static_cast<long>(index - begin); }
    bool operator==(const Run&) const = default;
  };

  class Iterator {
   public:
    using iterator_category = std::forward_iterator_tag;
    using value_type = Whole;
    using reference = Whole;
    using pointer = void;
    using difference_type = long;

    Iterator() = default;
    Iterator(const Run* run, std::size_t index) : run_(run), index_(index) {}

    Whole operator*() const { return static_cast<Whole>(run_->at(index_)); }
    Iterator& operator++() {
      if (++index_ == run_->end) ++run_;
      return *this;
    }
    Iterator operator++(int) {
      const Iterator before = *this;
      ++*this;
      return before;
    }
    bool operator==(const Iterator& other) const { return index_ == other.index_; }

   private:
    const Run* run_ = nullptr;
    std::size_t index_ = 0;
  };

  Sequence() = default;
  Sequence(std::initializer_list<Whole> entries) {
    for (const Whole entry : entries) push_back(entry);
  }

  /// 0, 1, ..., count - 1.
  static Sequence counting(std::size_t count) {
    Sequence result;
    result.append(0, 1, count);
    return result;
  }

  void push_back(Whole entry) {
    const auto value = static_cast<long>(entry);
    Run* last = runs_.empty() ? nullptr : &runs_.back();
    if (last != nullptr && last->end == last->begin + 1) last->step = value - last->first;
    if (last != nullptr && last->at(last->end) == value) {
      ++last->end;
    } else {
      runs_.push_back({size(), size() + 1, value, 0});
    }
  }

  /// As so many calls of `push_back`.
  void append(Whole first, long step, std::size_t count) {
    constexpr std::size_t until_in_step = 3;  // entries, after which the last run has this step
    const std::size_t singly = std::min(count, until_in_step);
    for (std::size_t k = 0; k < singly; ++k)
      push_back(static_cast<Whole>(static_cast<long>(first) + step * static_cast<long>(k)));
    if (count > singly) runs_.back().end += count - singly;
  }

  void append(const Sequence& other) {
    for (const Run& run : other.runs_) append(static_cast<Whole>(run.first), run.step, run.end - run.begin);
  }

  [[nodiscard]] std::size_t size() const { return runs_.empty() ? 0 : runs_.back().end; }
  [[nodiscard]] bool empty() const { return runs_.empty(); }
  [[nodiscard]] Whole operator[](std::size_t index) const { return static_cast<Whole>(run_of(index)->at(index)); }
  [[nodiscard]] Iterator begin() const { return {runs_.data(), 0}; }
  [[nodiscard]] Iterator end() const { return {nullptr, size()}; }
  [[nodiscard]] const std::vector<Run>& runs() const { return runs_; }
  bool operator==(const Sequence&) const = default;

  [[nodiscard]] Sequence part(std::size_t first, std::size_t count) const {
    Sequence result;
    for (std::size_t index = first; index < first + count; index = first + result.size()) {
      const Run& run = *run_of(index);
      result.append(static_cast<Whole>(run.at(index)), run.step, std::min(run.end, first + count) - index);
    }
    return result;
  }

  /// How many entries are less than a value. They must be rising.
  [[nodiscard]] std::size_t count_below(Whole value) const {
    const auto wanted = static_cast<long>(value);
    const auto run =
        std::ranges::partition_point(runs_, [&](const Run& each) { return each.at(each.end - 1) < wanted; });
    if (run == runs_.end()) return size();
    return run->begin +
           (wanted <= run->first ? 0 : static_cast<std::size_t>((wanted - run->first - 1) / run->step + 1));
  }

 private:
  [[nodiscard]] const Run* run_of(std::size_t index) const {
    return runs_.size() == 1 ? runs_.data() : &*std::ranges::upper_bound(runs_, index, {}, &Run::end);
  }

  std::vector<Run> runs_;
};

/// Where some numbers lie in a row of data.
using Positions = Sequence<std::size_t>;

}  // namespace ipf::impl
