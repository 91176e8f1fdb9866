!> What double precision could not certify is tried once more in real128.
module last_resort
   use dense_qp, only: all_finite, symmetrize
   use doubling_qp, only: cayley_map, run_doubling
   use eispack_balance_qp, only: balanc, balbak
   use eispack_decomp_qp, only: decomp, solve
   use eispack_hessenberg_qp, only: orthes, ortran
   use eispack_hqr3_qp, only: by_real_part, hqr3
   use interrupts, only: stop_requested
   use kinds, only: dp, qp
   use outcomes, only: certified, outcome, start_report
   use polish_qp, only: polish
   use problem_qp, only: riccati_problem, unpack_problem
   use requests, only: method_doubling, method_eispack, request
   use rescale_qp, only: scale_problem
   use standard_form_qp, only: hamiltonian, recover, reduce, reduce_off_centre, reverse_time, &
                               standard_form, to_continuous
   use statuses, only: no_convergence, singular_r, singular_u11, success
   use unit_systems, only: units
   implicit none
   private
   public :: solve_in_real128, polish_in_real128

   ! Doubling from X = 0 keeps exact zeros. The errors of the Schur method are those of a nearby
   ! problem, so that even a huge X stabilizes. Doubling from a positive definite X approaches a
   ! marginal solution from above.
   integer, parameter :: from_zero = 1, by_schur = 2, from_above = 3

contains

   subroutine solve_in_real128(packed, u, asked, answer)
      real(dp), intent(in), contiguous :: packed(:)
      type(units), intent(in) :: u
      type(request), intent(in) :: asked
      type(outcome), intent(inout) :: answer
      type(riccati_problem), target :: p
      type(standard_form) :: form
      type(start_report) :: report
      real(qp), allocatable :: y(:, :), start_error
      integer :: attempt, status, k
      logical :: improved

      call unpack_problem(packed, asked, p)
      call scale_problem(p, u)
      do attempt = from_zero, from_above
         if (stop_requested()) return
         call reduce(p, form, status)
         if (attempt == from_above .or. (attempt == by_schur .and. status == singular_r)) then
            call reduce_off_centre(p, asked%anti, form, status)
         end if
         if (status == success .and. asked%anti) call reverse_time(form, status)
         if (status /= success) cycle
         if (attempt == by_schur) then
            call schur_start(form, y, report, status)
         else
            call doubling_start(form, asked%history, y, report, status)
         end if
         if (status /= success) cycle
         call recover(form, y)
         if (allocated(start_error)) deallocate (start_error)
         if (attempt == from_zero) start_error = max(real(report%change, qp), sqrt(epsilon(y)))
         call polish(p, u, asked, y, answer, improved, start_error)
         if (.not. improved) cycle
         do k = 1, report%watch%recorded()
            y = real(report%watch%history(k)%x, qp)
            call recover(form, y)
            report%watch%history(k)%x = real(y, dp)
         end do
         answer%start = report
         if (answer%verdict == certified) return
      end do
   end subroutine solve_in_real128

   subroutine doubling_start(form, history, y, report, status)
      type(standard_form), intent(inout) :: form
      integer, intent(in) :: history
      real(qp), allocatable, intent(out) :: y(:, :)
      type(start_report), intent(out) :: report
      integer, intent(out) :: status
      integer, parameter :: max_iter = 100

      report%method = method_doubling
      y = form%q
      status = success
      if (.not. form%discrete) call cayley_map(form%a, form%g, form%factors, y, status)
      if (status /= success) return
      call report%watch%begin(request(history=history), real(epsilon(y), dp), max_iter)
      call run_doubling(form%a, form%g, form%factors, y, report%watch, 1e-30_dp, report%change, &
                        status)
      status = merge(success, no_convergence, report%change <= 1e-3_dp)
   end subroutine doubling_start

   subroutine schur_start(form, y, report, status)
      type(standard_form), intent(inout) :: form
      real(qp), allocatable, intent(out) :: y(:, :)
      type(start_report), intent(out) :: report
      integer, intent(out) :: status
      real(qp), allocatable :: z(:, :), v(:, :), u11(:, :)
      real(qp) :: scales(2*size(form%a, 1)), ort(size(scales)), estimate
      complex(qp) :: values(size(scales))
      integer :: n, low, high, pivots(size(form%a, 1))

      report%method = method_eispack
      n = size(form%a, 1)
      call to_continuous(form, status)
      if (status /= success) return
      call hamiltonian(form, z)
      allocate (v, mold=z)
      call balanc(z, low, high, scales)
      call orthes(z, low, high, ort)
      call ortran(z, low, high, ort, v)
      call hqr3(z, v, by_real_part, values, status)
      if (status /= success) return
      call balbak(low, high, scales, v)
      u11 = transpose(v(:n, :n))
      y = transpose(v(n + 1:, :n))
      call decomp(u11, pivots, estimate)
      call solve(u11, pivots, y)
      call symmetrize(y)
      report%rcond_u11 = real(1/estimate, dp)
      if (values(n)%im > 0 .or. .not. all_finite(y)) status = singular_u11
   end subroutine schur_start

   !> Refines and certifies a start from double precision.
   subroutine polish_in_real128(packed, u, asked, start, answer, improved)
      real(dp), intent(in), contiguous :: packed(:), start(:, :)
      type(units), intent(in) :: u
      type(request), intent(in) :: asked
      type(outcome), intent(inout) :: answer
      logical, intent(out) :: improved
      type(riccati_problem), target :: p

      call unpack_problem(packed, asked, p)
      call scale_problem(p, u)
      call polish(p, u, asked, real(start, qp), answer, improved)
   end subroutine polish_in_real128
end module last_resort
