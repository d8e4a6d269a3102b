#include "storage/results/field_store.hpp"

#include <utility>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

constexpr std::size_t numbers_in_a_segment = 1U << 21U;
constexpr const char* records_name = "records";

}  // namespace

FieldStore::FieldStore(const FilePath& checkpoints, const OutputPlan& plan, std::size_t every,
                       Communicator& communicator, std::function<void(const std::string&)> report_damage)
    : folder_(folder_in(checkpoints)),
      plan_(plan),
      every_(every),
      communicator_(communicator),
      report_damage_(std::move(report_damage)),
      place_(Partition{plan.record_size(), communicator.size()}.first(communicator.rank())),
      length_(Partition{plan.record_size(), communicator.size()}.count(communicator.rank())),
      most_waiting_(std::clamp<std::size_t>(numbers_in_a_segment / plan.record_size(), 1, 4096)) {
  communicator.on_root([this] {
    require_writable(folder_);
    AsideFile::sweep(folder_);
  });
}

void FieldStore::add(const Estimate& estimate, const Ownership& ownership, std::size_t times) {
  if (times % every_ != 0) return;
  newest_.reshape(most_waiting_, length_);
  plan_.fill_record(estimate, ownership, {newest_.row(waiting_++), length_});
  if (waiting_ == most_waiting_) flush();
}

void FieldStore::flush() {
  if (waiting_ == 0) return;
  newest_.reshape(waiting_, length_);  // fewer rows leave the others where they are
  write_archive(path_of(stored_), {.metadata = R"({"kind": "fields"})"},
                {{records_name, &newest_, plan_.record_size()}}, communicator_);
  segments_.push_back(stored_);
  stored_ += std::exchange(waiting_, 0);
}

void FieldStore::restore(std::size_t times) {
  stored_ = records_in(times);
  waiting_ = 0;
  std::vector<double> firsts;
  communicator_.on_root([&] {
    for (const auto& entry : std::filesystem::directory_iterator(folder_)) {
      const std::optional<double> first =
          entry.path().extension() == ".h5" ? parse_number(entry.path().stem().string()) : std::nullopt;
      if (first >= 0) firsts.push_back(first.value_or(0));
    }
    std::ranges::sort(firsts);
    for (; !firsts.empty() && firsts.back() >= static_cast<double>(stored_); firsts.pop_back())
      std::filesystem::remove(path_of(static_cast<std::size_t>(firsts.back())));
  });
  communicator_.broadcast(firsts);
  segments_.assign(firsts.begin(), firsts.end());
}

void FieldStore::read(std::size_t first,
                      const std::function<void(std::size_t, std::size_t, std::span<const double>)>& visit) const {
  std::size_t next = first;
  const auto lose_until = [&](std::size_t end) {
    if (next >= end) return;
    report_damage_(
        fmt::format("records {} to {} of the fields in {} are damaged or missing, and are NaN in result.h5; restore "
                    "them, and use --resume",
                    next, end - 1, folder_.string()));
    for (const std::vector<double> nothing(length_, not_a_number); next < end; ++next) visit(next, place_, nothing);
  };
  auto segment = std::ranges::upper_bound(segments_, first);
  for (segment -= segment == segments_.begin() ? 0 : 1; segment != segments_.end() && next < stored_; ++segment) {
    lose_until(*segment);
    try {
      const Archive archive = read_archive(path_of(*segment), communicator_);
      const Block& records = archive.blocks.at(records_name);
      for (; next < std::min(stored_, *segment + records.rows()); ++next)
        visit(next, place_, {records.row(next - *segment), length_});
    } catch (const Damaged&) {
      continue;
    }
  }
  lose_until(stored_);
}

}  // namespace ipf::impl
