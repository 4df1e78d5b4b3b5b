// The kernels as a Python module. It is built once for each instruction set, under the name MGLM_MODULE.
//
// `@compiled` in Python finds a kernel by the name of its NumPy reference, so the names here must match Python's.
// lanes.hpp explains the vectors and strips that every kernel uses, and is the file to read first.
#include <nanobind/stl/string.h>

#include "boxes.hpp"
#include "bundles.hpp"
#include "clusters.hpp"
#include "draws.hpp"
#include "factors.hpp"
#include "keyed.hpp"
#include "lazy_copulas.hpp"
#include "lazy_sums.hpp"
#include "lazy_tails.hpp"
#include "likelihoods.hpp"
#include "numbering.hpp"
#include "rectangles.hpp"
#include "truncated.hpp"

namespace {

using namespace mglm::MGLM_MODULE;
using namespace nb::literals;

// Return the names of the instruction sets that this processor can run, from the widest vectors to the narrowest.
// Python asks the baseline module, because it is not safe to load another before this is known.
std::vector<std::string> instruction_sets() {
    std::vector<std::string> names;
#if defined(__GNUC__) && defined(__x86_64__)
    const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    const bool has_avx512 =
        __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    if (has_avx2 && has_avx512) names.emplace_back("avx512");
    if (has_avx2) names.emplace_back("avx2");
#endif
    names.emplace_back("baseline");
    return names;
}

// Add a pair copula to the module, as a class with the method `box_terms`. Return that class.
template <class Copula>
nb::class_<Copula> bind_pair_copula(nb::module_& m, const char* name) {
    return nb::class_<Copula>(m, name).def("box_terms", box_terms<Copula>);
}

// Add a pair copula that has just one parameter to the module, and return its class. It also gets `lazy_log_density`.
template <class Copula>
nb::class_<Copula> bind_one_parameter_copula(nb::module_& m, const char* name) {
    return bind_pair_copula<Copula>(m, name).def("lazy_log_density", lazy_log_density<Copula>);
}

// Add the pair copulas to the module, with the tables that Student's takes.
void bind_copulas(nb::module_& m) {
    nb::class_<Table>(m, "Table").def(nb::init<Matrix, double, double>());

    bind_one_parameter_copula<Clayton>(m, "Clayton").def(nb::init<>());
    bind_one_parameter_copula<Gumbel>(m, "Gumbel").def(nb::init<>());
    bind_one_parameter_copula<Frank>(m, "Frank").def(nb::init<>());
    bind_one_parameter_copula<Joe>(m, "Joe").def(nb::init<>());
    bind_one_parameter_copula<Gaussian>(m, "Gaussian").def(nb::init<Matrix>());
    bind_pair_copula<Student>(m, "Student").def(nb::init<Matrix, double, double, double, Table, Table>());
}

// Add an arithmetic operator to the class of lazy columns, under its Python `name` and the name of its reflection.
// The other operand may be a lazy column, a number or an array.
template <Lazy (*OPERATOR)(const Lazy&, const Lazy&)>
void bind_operator(nb::class_<Lazy>& lazy, const char* name, const char* reflected_name) {
    lazy.def(name, OPERATOR)
        .def(name, [](const Lazy& x, const StridedColumn& y) { return OPERATOR(x, read_array(y)); })
        .def(name, [](const Lazy& x, double y) { return OPERATOR(x, constant(y)); })
        .def(reflected_name, [](const Lazy& y, const StridedColumn& x) { return OPERATOR(read_array(x), y); })
        .def(reflected_name, [](const Lazy& y, double x) { return OPERATOR(constant(x), y); });
}

// Add a function on vectors to the class of lazy columns, as a method.
template <Real (*FUNCTION)(Real)>
void bind_function(nb::class_<Lazy>& lazy, const char* name) {
    lazy.def(name, [name](const Lazy& x) { return apply<FUNCTION>(name, x); });
}

// Add lazy columns to the module, with what makes them and what takes them. numerics/lazy.py describes their use.
void bind_lazy_columns(nb::module_& m) {
    nb::class_<Lazy> lazy(m, "Lazy");
    // This makes NumPy leave `array * lazy` to the lazy column.
    lazy.attr("__array_ufunc__") = nb::none();
    bind_operator<add>(lazy, "__add__", "__radd__");
    bind_operator<subtract>(lazy, "__sub__", "__rsub__");
    bind_operator<multiply>(lazy, "__mul__", "__rmul__");
    bind_operator<divide>(lazy, "__truediv__", "__rtruediv__");
    // Where a vector is one double, these three would be confused with those of the C library.
    bind_function<mglm::MGLM_MODULE::exp>(lazy, "exp");
    bind_function<mglm::MGLM_MODULE::expm1>(lazy, "expm1");
    bind_function<mglm::MGLM_MODULE::log>(lazy, "log");
    bind_function<log1mexp>(lazy, "log1mexp");
    bind_function<normal_score>(lazy, "normal_score");
    bind_function<log_normal_cdf>(lazy, "log_normal_cdf");
    lazy.def("__neg__", [](const Lazy& x) { return times(x, -1); })
        .def("sqrt", square_root)
        .def("clip", clipped)
        .def("is_between", is_between)
        .def("choose", choose)
        .def("interpolate", interpolate)
        .def("stirling_gap", lazy_stirling_gap)
        .def("gamma_log_tail", lazy_gamma_log_tail);

    m.def("lazy", [](const Lazy& x) { return x; });
    m.def("lazy", read_array);
    m.def("lazy", constant);
    m.def("evaluate", evaluate);
    nb::class_<LazyKeys>(m, "LazyKeys").def(nb::init<Keys, Size>()).def("look_up", &LazyKeys::look_up);
    nb::class_<LazyPiece>(m, "LazyPiece")
        .def(nb::init<std::optional<LazyKeys>, std::vector<Lazy>>(), "keys"_a.none(), "columns"_a);
    nb::class_<Summation>(m, "Summation")
        .def(nb::init<Size>())
        .def("cross_product", &Summation::cross_product)
        .def("run", &Summation::run);
}

// Add a link to the module, as a class that takes a response and has the conditional cdf. Return that class.
template <class Link>
nb::class_<Link> bind_link(nb::module_& m, const char* name) {
    nb::class_<Link> link(m, name);
    link.def("response", linked_response<Link>, "theta"_a, "side"_a, "log_widths"_a, "units"_a, "weights"_a.none());
    return link.def("log_conditional_cdf", log_conditional_cdf<Link>);
}

// Add the links to the module. Those whose conditional quantile is a search in Python get a kernel for it too.
void bind_links(nb::module_& m) {
    nb::class_<LinkedResponse>(m, "LinkedResponse").def("derivatives", link_derivatives);
    m.def("link_logliks", link_logliks);
    bind_link<ClaytonLink>(m, "ClaytonLink").def(nb::init<>());
    bind_link<GaussianLink>(m, "GaussianLink").def(nb::init<>());
    bind_link<StudentLink>(m, "StudentLink").def(nb::init<double, double, double, Table>());
    bind_link<FrankLink>(m, "FrankLink")
        .def(nb::init<>())
        .def("log_conditional_quantile", log_conditional_quantile<FrankLink>);
    bind_link<GumbelLink>(m, "GumbelLink")
        .def(nb::init<>())
        .def("log_conditional_quantile", log_conditional_quantile<GumbelLink>);
    bind_link<JoeLink>(m, "JoeLink")
        .def(nb::init<>())
        .def("log_conditional_quantile", log_conditional_quantile<JoeLink>);
}

// A function on vectors, wrapped in a lambda. The compiler can inline that into `map_rows`, unlike a function pointer.
template <auto Function>
constexpr auto INLINED = [](auto... vectors) { return Function(vectors...); };

// Add the functions to the module that give one result for each row of their columns.
void bind_elementwise_functions(nb::module_& m) {
    m.def("log1mexp", [](const Column& x) { return map_rows(INLINED<log1mexp>, x); });
    m.def("normal_cdf", [](const Column& x) { return map_rows(INLINED<normal_cdf>, x); });
    m.def("normal_score", [](const Column& log_u) { return map_rows(INLINED<normal_score>, log_u); });
    m.def("xlogy", [](const Column& x, const Column& y) { return map_rows(INLINED<xlogy>, x, y); });
    m.def("negative_binomial_terms", [](const Column& y, const Column& mu, double dispersion) {
        const auto terms = [=](Real count, Real mean) {
            return negative_binomial_terms(count, mean, broadcast(dispersion));
        };
        return map_rows(terms, y, mu);
    });
    m.def("poisson_deviance",
          [](const Column& y, const Column& mu) { return map_rows(INLINED<poisson_deviance>, y, mu); });
    m.def("tweedie_series", tweedie_series);
    m.def("quintic", quintic);
    m.def("bicubic", bicubic);
}

// Add the sums and integrals of the likelihoods to the module.
void bind_likelihoods(nb::module_& m) {
    m.def("poisson_sums", poisson_sums, "y"_a, "mu"_a, "exposure"_a.none(), "weights"_a.none());
    m.def("extremes", extremes);
    m.def("sum_log", sum_log, "x"_a, "weights"_a.none() = nb::none());
    m.def("over_frailty", over_frailty);
    m.def("separated", separated, "low"_a, "high"_a, "root"_a, "points"_a, "shifts"_a, "radii"_a.none(),
          "weights"_a.none());
    m.def("truncated_terms", truncated_terms);
    m.def("log_masses_by_group", log_masses_by_group);
    m.def("mixture_tails", mixture_tails);
    m.def("log_mean_weights", log_mean_weights);
}

// Add the kernels that make keys, and those that sum or look up by key, to the module.
void bind_keys(nb::module_& m) {
    m.def("number_strings", number_strings<std::int64_t>);
    m.def("number_strings", number_strings<std::int32_t>);
    m.def("bands", bands<double>);
    m.def("bands", bands<std::int64_t>);
    m.def("combined", combined);

    m.def("totals_by_key", totals_by_key, "key"_a, "size"_a, "weights"_a.none());
    m.def("totals_by_pair", totals_by_pair);
    m.def("sums_by_key", sums_by_key);
    m.def("dot_by_key", dot_by_key);
    m.def("look_up", look_up);
    m.def("cluster_totals", cluster_totals);
    m.def("sparse_gram", sparse_gram);
}

// Add the inner loops of a simulation to the module.
void bind_draws(nb::module_& m) {
    m.def("cells_hit", cells_hit);
    m.def("given_a_claim", given_a_claim);
    m.def("claims_of_pair", claims_of_pair<ClaytonLink>);
    m.def("claims_of_pair", claims_of_pair<GumbelLink>);
    m.def("claims_of_pair", claims_of_pair<FrankLink>);
    m.def("claims_of_pair", claims_of_pair<JoeLink>);
    const auto bind_pair_cdf = [&](auto function) {
        m.def("pair_cdf", function, "copula"_a, "theta"_a, "asinh_quantiles"_a.none(), "flips"_a, "u"_a, "v"_a);
    };
    bind_pair_cdf(pair_cdf<Clayton>);
    bind_pair_cdf(pair_cdf<Gumbel>);
    bind_pair_cdf(pair_cdf<Frank>);
    bind_pair_cdf(pair_cdf<Joe>);
    bind_pair_cdf(pair_cdf<Gaussian>);
    bind_pair_cdf(pair_cdf<Student>);
    m.def("gamma_trials", gamma_trials);
    m.def("above", above);
    m.def("climb", climb);
}

}  // namespace

// The extra macro expands MGLM_MODULE before NB_MODULE pastes it into other names.
#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

DEFINE_MODULE(MGLM_MODULE, m) {
    // Tables that Python has cached outlive the module, which nanobind would report as leaks.
    nb::set_leak_warnings(false);
    m.def("instruction_sets", instruction_sets);
    bind_lazy_columns(m);
    bind_copulas(m);
    bind_links(m);
    bind_elementwise_functions(m);
    bind_likelihoods(m);
    bind_keys(m);
    bind_draws(m);
}
