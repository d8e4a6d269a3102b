#include "filter/local/data_scatter.hpp"

#include "model/observations/observation_operator.hpp"

namespace ipf::impl {
namespace {

/// From the least of some positions to the greatest. Any others between them only cost their sending.
Row::Stretch span_of(const Positions& positions) {
  Row::Stretch span{positions[0], positions[0]};
  for (const Positions::Run& run : positions.runs()) {
    for (const long end : {run.first, run.at(run.end - 1)})
      span = {std::min(span.begin, static_cast<std::size_t>(end)),
              std::max(span.end, static_cast<std::size_t>(end) + 1)};
  }
  return span;
}

Row::Stretches merged(Row::Stretches stretches) {
  std::ranges::sort(stretches, {}, &Row::Stretch::begin);
  Row::Stretches result;
  for (const Row::Stretch& next : stretches) {
    if (result.empty() || next.begin > result.back().end) {
      const Row::Stretch last = result.empty() ? Row::Stretch{} : result.back();
      result.push_back({next.begin, next.end, last.before + last.end - last.begin});
    }
    result.back().end = std::max(result.back().end, next.end);
  }
  return result;
}

std::size_t size_of(const Row::Stretches& held) { return held.back().before + held.back().end - held.back().begin; }

/// The cells of a row that a node reads, if any.
const Cells* cells_read(const Graph::Node& node, const Observed& observed, const Symbols& symbols) {
  if (const std::optional<std::size_t> column = symbols.column_of(node)) return &symbols.columns[*column];
  const Graph::Node& value = symbols.graph[observed.element.value.id];
  const std::size_t source = node.kind == Graph::Kind::element ? 1 : 0;  // the array, or the slot
  return node.kind == value.kind && node.operands[source] == value.operands[source] ? &observed.values : nullptr;
}

void note_reads_across(const Observed& observed, const Symbols& symbols, Arrays& arrays,
                       std::set<const Cells*>& found) {
  const Expr own_place = arrays.place(arrays.own(observed.indices));
  Exprs formulas = observed.element.distribution.arguments;
  formulas.push_back(observed.neg_log_density);
  const auto note = [&](const Graph::Node& node) { found.insert(cells_read(node, observed, symbols)); };
  for (const std::uint32_t id : symbols.graph.reachable(formulas)) {
    const Graph::Node& node = symbols.graph[id];
    if (node.kind != Graph::Kind::element) continue;
    if (node.operands[0] != own_place.id) note(node);
    if (const Expr inner = symbols.arrays[node.operands[1]].element; inner.graph != nullptr)
      symbols.arrays.walk({inner}, note);
  }
}

}  // namespace

DataScatter::DataScatter(const Model& model, const FilterSettings& settings, Communicator& communicator)
    : model_(model), communicator_(communicator), members_{settings.particles, communicator.size()} {
  if (communicator.size() == 1) return;
  const Symbols& symbols = model.symbols();
  Arrays arrays = symbols.arrays;
  for (const Observed& observed : model.observed()) {
    note_reads_across(observed, symbols, arrays, read_across_);
    // A member skips a lone value that is missing, and works out a covariance's factors.
    if (observed.size() == 1 || observed.covariance)
      add_needs({observed.first, observed.first + observed.size()}, for_members_);
    const ObservationOperator op(arrays, observed, settings.method == Method::letkf);
    arrays.walk(op.quantities, [&](const Graph::Node& node) {
      if (const Cells* cells = cells_read(node, observed, symbols)) for_members_.push_back(span_of(cells->positions));
    });
  }
  for_members_ = merged(std::move(for_members_));
}

void DataScatter::add_needs(Channels channels, Row::Stretches& needs) const {
  for (const Observed& observed : model_.observed()) {
    const std::size_t begin = std::max(channels.begin, observed.first);
    const std::size_t end = std::min(channels.end, observed.first + observed.size());
    if (begin >= end) continue;
    const auto add = [&](const Cells& cells) {
      const bool keeps_step = !read_across_.contains(&cells) && cells.size() == observed.size();
      needs.push_back(
          span_of(keeps_step ? cells.positions.part(begin - observed.first, end - begin) : cells.positions));
    };
    if (observed.covariance) {  // its factors depend on which values are there, and on any column
      needs.push_back(span_of(observed.values.positions));
      for (const Column& column : model_.symbols().columns) needs.push_back(span_of(column.positions));
    }
    add(observed.values);
    for (const std::size_t column : observed.input_columns) add(model_.symbols().columns[column]);
  }
}

void DataScatter::for_each_need(std::size_t rank, std::size_t rows,
                                const std::function<void(std::size_t, const Held&)>& visit) const {
  const std::size_t width = model_.channel_count();
  const Partition channels{width, communicator_.size()};
  const Partition values{rows * width, communicator_.size()};
  Row::Stretches always = members_.count(rank) > 0 ? for_members_ : Row::Stretches();
  add_needs({channels.first(rank), channels.first(rank + 1)}, always);
  const std::size_t begin = values.first(rank);
  const std::size_t end = values.first(rank + 1);
  Held held;
  Channels before;
  for (std::size_t row = always.empty() ? begin / width : 0; row * width < (always.empty() ? end : values.total);
       ++row) {
    const auto within = [&](std::size_t value) {
      return std::clamp(value, row * width, (row + 1) * width) - row * width;
    };
    const Channels own{within(begin), within(end)};
    if (!held || own != before) {
      Row::Stretches needs = always;
      add_needs(before = own, needs);
      held = std::make_shared<Row::Stretches>(merged(std::move(needs)));
    }
    if (!held->empty()) visit(row, held);
  }
}

void DataScatter::send(const Observation& observation, std::size_t rank) {
  std::vector<double> numbers;
  for_each_need(rank, observation.rows.size(), [&](std::size_t row, const Held& held) {
    const double* whole = observation.rows[row].begin();
    for (const Row::Stretch& stretch : *held) numbers.insert(numbers.end(), whole + stretch.begin, whole + stretch.end);
  });
  if (!numbers.empty()) communicator_.transfer(std::array{Transfer{rank, numbers}}, {});
}

void DataScatter::receive(std::size_t rows) {
  received_.rows.assign(rows, Row());
  std::size_t count = 0;
  for_each_need(communicator_.rank(), rows, [&](std::size_t /*row*/, const Held& held) { count += size_of(*held); });
  std::vector<double> numbers(count);
  if (count > 0) communicator_.transfer({}, std::array{Transfer{0, numbers}});
  const double* next = numbers.data();
  for_each_need(communicator_.rank(), rows, [&](std::size_t row, const Held& held) {
    received_.rows[row] = Row(std::vector(next, next + size_of(*held)), held);
    next += size_of(*held);
  });
}

const Observation& DataScatter::scatter(const Observation& observation) {
  if (communicator_.size() == 1 || observation.rows.empty()) return observation;
  const double rows = communicator_.max(static_cast<double>(observation.rows.size()));
  if (communicator_.is_root()) {
    for (std::size_t rank = 1; rank < communicator_.size(); ++rank) send(observation, rank);
    return observation;
  }
  received_ = {observation.time, observation.label};
  receive(static_cast<std::size_t>(rows));
  return received_;
}

}  // namespace ipf::impl
